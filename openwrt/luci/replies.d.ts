// What the views read from "ubus call o2o". A test holds these names to the program's JSON.

interface Failure {
	error: string;
}

interface Status {
	version: string;
	mode: 'sdn' | 'emergency';
	since: string;
	reason: string;
	controller: { address: string; round_trip_ms: number; tls: boolean };
	controllers?: { address: string; problem?: string }[];
	radios?: { device: string; interface: string; address: string; state: string; rx_rate: number; tx_rate: number }[];
	neighbours?: { address: string; mac: string; interface: string; state: string; steered: boolean; signal_dbm?: number; bit_rate?: number; weak?: boolean }[];
	tcam: { used: number; size: number };
	sram: { used: number; size: number };
	repair: {
		enabled: boolean;
		destinations: number;
		with_alternate: number;
		limit?: string;
		recent?: { at: string; neighbour: string; interface: string; cause: string; outcome: string; ended?: string }[];
	};
	warnings?: string[];
}

interface Findings {
	checks: { subject: string; skipped?: string; problems: { what: string; mend: string }[] }[];
}
