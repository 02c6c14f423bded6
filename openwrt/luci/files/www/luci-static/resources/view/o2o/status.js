'use strict';
'require dom';
'require poll';
'require rpc';
'require ui';
'require view';

// LuCI takes a lone string as HTML, and the strings in an array as text. So children are always in an array.

/** @type {() => Promise<Status | Failure>} */
const callStatus = rpc.declare({ object: 'o2o', method: 'status', reject: true });

/** @type {() => Promise<Findings | Failure>} */
const callDoctor = rpc.declare({ object: 'o2o', method: 'doctor', reject: true });

/** @param {Error} e @returns {Failure} */
function failure(e) {
	return { error: e.message };
}

/** @param {string} text */
function warning(text) {
	return E('div', { 'class': 'alert-message warning' }, [ text ]);
}

/** @param {string} title @param {Child[]} content */
function section(title, content) {
	return E('div', { 'class': 'cbi-section' }, [ E('h3', {}, [ title ]), ...content ]);
}

/** @param {string[]} titles @param {string[][]} rows @param {string} empty */
function table(titles, rows, empty) {
	const body = rows.map((row, n) => E('tr', { 'class': `tr cbi-rowstyle-${n % 2 + 1}` },
		row.map((text, column) => E('td', { 'class': 'td left', 'data-title': titles[column] }, [ text ]))));

	if (!rows.length)
		body.push(E('tr', { 'class': 'tr placeholder' }, [ E('td', { 'class': 'td' }, [ E('em', {}, [ empty ]) ]) ]));

	return E('table', { 'class': 'table' }, [
		E('tr', { 'class': 'tr table-titles' }, titles.map(title => E('th', { 'class': 'th left' }, [ title ]))),
		...body
	]);
}

/** @param {string[][]} pairs */
function facts(pairs) {
	return E('table', { 'class': 'table' }, pairs.map(([ name, value ]) => E('tr', { 'class': 'tr' }, [
		E('td', { 'class': 'td left', 'width': '33%' }, [ name ]),
		E('td', { 'class': 'td left' }, [ value ])
	])));
}

/** @param {number} [bits] per second */
function rate(bits) {
	if (bits == null)
		return '-';

	return bits < 1e6 ? `${Math.round(bits / 1e3)} kbit/s` : `${(bits / 1e6).toFixed(1)} Mbit/s`;
}

/** @param {string} time */
function when(time) {
	return new Date(time).toLocaleString();
}

/** @param {Status} s */
function overview(s) {
	const repair = s.repair.enabled
		? _('%d of %d destinations have an alternate').format(s.repair.with_alternate, s.repair.destinations)
		: _('off');

	return facts([
		[ _('Mode'), s.mode == 'sdn' ? _('SDN: a controller may steer traffic') : _('Emergency: forwarding by OLSR') ],
		[ _('Since'), `${when(s.since)} (${s.reason})` ],
		[ _('Controller rules'), _('%d of %d').format(s.tcam.used, s.tcam.size) ],
		[ _('Emergency rules'), _('%d of %d').format(s.sram.used, s.sram.size) ],
		[ _('Link repair'), s.repair.limit ? `${repair}; ${s.repair.limit}` : repair ],
		[ _('Version'), s.version ]
	]);
}

/** @param {Status} s */
function controllers(s) {
	return table([ _('Address'), _('State') ], (s.controllers ?? []).map(c => {
		const inUse = _('in use, round trip %.1f ms').format(s.controller.round_trip_ms) + (s.controller.tls ? ', TLS' : '');

		return [ c.address, c.address == s.controller.address ? inUse : c.problem || _('standing by') ];
	}), _('No controller is configured.'));
}

/** @param {Status} s */
function links(s) {
	return table([ _('Device'), _('Internal port'), _('Address'), _('State'), _('In'), _('Out') ],
		(s.radios ?? []).map(r => [ r.device, r.interface, r.address || '-', r.state, rate(r.rx_rate), rate(r.tx_rate) ]),
		_('No link is configured.'));
}

/** @param {Status} s */
function neighbours(s) {
	return table([ _('Address'), _('MAC'), _('Internal port'), _('State'), _('Signal'), _('Bit rate') ], (s.neighbours ?? []).map(n => [
		n.address, n.mac || '-', n.interface,
		n.steered ? _('%s, steered to').format(n.state) : n.state,
		n.signal_dbm ? `${n.signal_dbm} dBm${n.weak ? ` (${_('weak')})` : ''}` : '-',
		rate(n.bit_rate)
	]), _('No route leads to a neighbour.'));
}

/** @param {Status} s */
function repairs(s) {
	return table([ _('Time'), _('Neighbour'), _('Cause'), _('Outcome') ], (s.repair.recent ?? []).map(r => [
		when(r.at), `${r.neighbour} (${r.interface})`, r.cause,
		r.ended ? _('%s after %.1f s').format(r.outcome, (Date.parse(r.ended) - Date.parse(r.at)) / 1000) : r.outcome
	]).reverse(), _('No link has needed repair.'));
}

/** @param {Status | Failure} s */
function renderStatus(s) {
	if ('error' in s)
		return [ warning(_('No status: %s').format(s.error)) ];

	return [
		...(s.warnings ?? []).map(warning),
		overview(s),
		section(_('Controllers'), [ controllers(s) ]),
		section(_('Links'), [ links(s) ]),
		section(_('Neighbours'), [ neighbours(s) ]),
		section(_('Repairs'), [ repairs(s) ])
	];
}

/** @param {Findings | Failure} report */
function renderFindings(report) {
	if ('error' in report)
		return [ warning(_('The checks did not run: %s').format(report.error)) ];

	const problems = report.checks.flatMap(c => c.problems.map(p => [ c.subject, p.what, p.mend ]));
	const made = report.checks.filter(c => !c.skipped).length;

	return [ table([ _('Check'), _('Problem'), _('To mend it') ], problems, _('%d checks found no problem.').format(made)) ];
}

const page = view.extend({
	load() {
		return callStatus().catch(failure);
	},

	/** @param {Status | Failure} first */
	render(first) {
		const status = E('div', {}, renderStatus(first));
		const findings = E('div', {}, []);

		// The checks start a dozen programs, so they are not polled.
		const examine = () => {
			dom.content(findings, [ E('p', { 'class': 'spinning' }, [ _('Checking…') ]) ]);

			return callDoctor().catch(failure).then(report => dom.content(findings, renderFindings(report)));
		};

		examine();
		poll.add(() => callStatus().catch(failure).then(s => dom.content(status, renderStatus(s))));

		return E('div', {}, [
			E('h2', {}, [ _('o2o status') ]),
			status,
			section(_('Doctor'), [
				findings,
				E('button', { 'class': 'cbi-button cbi-button-action', 'click': ui.createHandlerFn(this, examine) }, [ _('Check again') ])
			])
		]);
	},

	handleSave: null,
	handleSaveApply: null,
	handleReset: null
});

// @ts-expect-error LuCI runs a view as the body of a function.
return page;
