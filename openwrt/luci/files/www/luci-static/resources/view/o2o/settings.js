'use strict';
'require form';
'require rpc';
'require uci';
'require view';

/** @type {(text: string) => Promise<{ error?: string }>} */
const callCheck = rpc.declare({ object: 'o2o', method: 'check', params: [ 'text' ], reject: true });

/** Returns the config as it would be saved. */
function configText() {
	/** @param {string} word */
	const quote = word => `'${word.replace(/'/g, '\'\\\'\'')}'`;

	return uci.sections('o2o').flatMap(s => [
		`config ${quote(String(s['.type']))}`,
		...Object.keys(s).filter(name => name[0] != '.').flatMap(name =>
			[ s[name] ?? [] ].flat().map(value => `${Array.isArray(s[name]) ? 'list' : 'option'} ${name} ${quote(value)}`))
	]).join('\n');
}

/** Has the agent's own parser judge the form, so that nothing is saved that the agent would refuse. */
function check() {
	return callCheck(configText()).then(reply => {
		if (reply.error)
			throw new Error(reply.error);
	});
}

/** Makes a flag read every spelling that the agent does. @param {FormOption} o @param {string} preset */
function flag(o, preset) {
	o.default = preset;
	o.rmempty = o.option != 'enabled'; // people look for that one in the file
	o.cfgvalue = id => /^(1|on|true|yes|enabled)$/i.test(uci.get('o2o', id, o.option) ?? preset) ? '1' : '0';
}

/** @param {FormOption} o @param {string[][]} choices of which the first is the default */
function choice(o, choices) {
	choices.forEach(([ value, title ]) => o.value(value, title));
	o.default = choices[0][0];
	o.cfgvalue = id => uci.get('o2o', id, o.option)?.toLowerCase() ?? o.default;
}

/** @param {FormSection} s */
function general(s) {
	s.tab('general', _('General'));

	flag(s.taboption('general', form.Flag, 'enabled', _('Run the agent'),
		_('Without it the router forwards by OLSR. To convert a router, or to go back, run "o2o setup" in a shell.')), '1');

	s.taboption('general', form.DynamicList, 'controller', _('Controllers'),
		_('IPv4 addresses, each with an optional port.')).placeholder = '10.0.0.100:6653';

	s.taboption('general', form.DynamicList, 'control_subnet', _('Control subnets'),
		_('Traffic to these always follows OLSR. By default they are the subnets of the links.')).placeholder = '10.0.0.0/16';

	choice(s.taboption('general', form.ListValue, 'transit', _('Relay packets in'), _('Packets that stay in the switch meet no firewall.')), [
		[ 'auto', _('the switch, unless the firewall acts on them') ], [ 'switch', _('the switch') ], [ 'kernel', _('the kernel') ]
	]);

	flag(s.taboption('general', form.Flag, 'repair', _('Repair links'), _('Route around a dead link without waiting for OLSR.')), '1');

	s.taboption('general', form.DynamicList, 'gateway', _('Allowed gateways'),
		_('The addresses that a controller may pick from, or the word "olsr" or "any". By default the agent follows olsrd.'));

	s.taboption('general', form.DynamicList, 'track_ip', _('Uplink checks'), _('Hosts that a gateway pings through its uplink.'));
}

/** @param {FormSection} s */
function controllers(s) {
	s.tab('controllers', _('Choice of controller'));

	choice(s.taboption('controllers', form.ListValue, 'choose_by', _('Prefer')), [
		[ 'order', _('the first in the list') ], [ 'round_trip', _('the shortest round trip') ]
	]);

	s.taboption('controllers', form.Value, 'tls', _('TLS file'), _('This router\'s file from "o2o-controller certs".')).placeholder = '/etc/o2o.pem';

	s.taboption('controllers', form.DynamicList, 'discover', _('Discover in'), _('Prefixes in which every host route is a controller. Needs TLS.'));
}

/** @param {FormSection} s */
function advanced(s) {
	s.tab('advanced', _('Advanced'));

	for (const [ name, preset, title, description ] of [
		[ 'probe_interval', '1s', _('Probe interval'), _('How long a controller may be idle before it is probed.') ],
		[ 'dead_after', '3s', _('Dead after'), _('The silence after which a controller is given up.') ],
		[ 'hold', '500ms', _('Hold'), _('The longest that a packet waits for the controller.') ],
		[ 'grace', '5m', _('Grace'), _('How long the rules that a controller has marked may outlast it.') ],
		[ 'tcam_size', '2000', _('Controller rules'), _('How many a controller may have.') ],
		[ 'packet_in_rate', '500', _('Packet-in rate'), _('Packets sent to the controller per second.') ],
		[ 'weak_signal', '-80', _('Weak signal'), _('A link is reported as weak below this many dBm.') ]
	])
		s.taboption('advanced', form.Value, name, title, description).placeholder = preset;

	choice(s.taboption('advanced', form.ListValue, 'log_level', _('Log level')), [
		[ 'info', _('Info') ], [ 'debug', _('Debug') ], [ 'warning', _('Warning') ], [ 'error', _('Error') ]
	]);
}

/** The devices are only shown: a change there, without one to the network, would cut the router off. @param {FormSection} s */
function links(s) {
	s.option(form.DummyValue, 'device', _('Device'));
	s.option(form.DummyValue, 'interface', _('Internal port'));
	s.option(form.Value, 'rate', _('Shape to'), _('A little less than the link can send, such as 20mbit.'));
}

const page = view.extend({
	render() {
		const m = new form.Map('o2o', _('o2o settings'));

		const agent = m.section(form.TypedSection, 'agent');
		agent.anonymous = true;
		general(agent);
		controllers(agent);
		advanced(agent);

		const radios = m.section(form.TableSection, 'radio', _('Links'));
		radios.anonymous = true;
		links(radios);

		const parse = m.parse.bind(m);
		m.parse = () => parse().then(check);

		return m.render();
	}
});

// @ts-expect-error LuCI runs a view as the body of a function.
return page;
