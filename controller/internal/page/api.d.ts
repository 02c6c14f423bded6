// The documents of package api, as far as the page reads them. Times are RFC 3339 strings, and rates are in bit/s.

declare global {
  interface Window {
    /** From lib/graph.js, which a build may lack. */
    cytoscape?: typeof import('cytoscape');
  }
}

export interface Status {
  version: string;
  started: string;
  topology: { source: string; updated?: string; error?: string };
  topology_notes?: string[];
  nodes: number;
  connected: number;
  links: number;
  gateways: Gateway[];
  warnings?: string[];
}

export interface Gateway extends GatewayRate {
  capacity: number;
  capacity_is_rate?: boolean;
  flows: number;
  suspect: boolean;
  state: 'unknown' | 'up' | 'down' | '';
  why?: string;
}

export interface Router {
  id: string;
  addresses: string[];
  networks: string[];
  gateway: boolean;
  state: 'legacy' | 'connected' | 'slow' | 'away';
  rules: number;
  table_size: number;
  report?: Report;
  low_battery: boolean;
  quarantined: boolean;
}

export interface Report {
  received: string;
  cpu: number;
  memory: number;
  battery?: number;
  radios: { port: number; capacity?: number; rx_rate: number; tx_rate: number; drops: number; errors: number }[];
}

export interface Link {
  from: string;
  to: string;
  etx: number;
  up: boolean;
  rate: number;
  flows: number;
  capacity?: number;
  load: number;
  congested: boolean;
  weak: boolean;
  signal?: number;
  bit_rate?: number;
}

export interface Stream {
  id: number;
  kind: 'outbound' | 'inbound' | 'inside' | 'request' | 'policy';
  source: string;
  destination: string;
  gateway?: string;
  steered: boolean;
  links: [string, string][];
  rate: number;
  bytes: number;
  delay?: number;
  interval: number;
  detours: number;
  since: string;
}

export interface GatewayRate {
  id: string;
  outbound: number;
  inbound: number;
}

export interface Sample {
  time: string;
  gateways: GatewayRate[];
}

export interface LogEvent {
  serial: number;
  time: string;
  level: 'info' | 'warning' | 'error';
  message: string;
  fields: Record<string, string>;
}

export interface Quarantine {
  node: string;
  reason?: string;
  since?: string;
  guards?: string[];
  unguarded?: string[];
}

export interface Spec {
  source: string;
  receivers: string[];
  protocol?: string;
  source_port?: number;
  destination_port?: number;
  kind: string;
  choice?: string;
  /** Such as "2mbit". */
  rate?: string;
  start?: string;
  after?: number;
  duration?: number;
}

export interface FlowRequest extends Spec {
  id: number;
  by?: string;
  priority: number;
  dscp?: number;
  state: 'scheduled' | 'pending' | 'active' | 'partial' | 'olsr' | 'ended';
  why?: string;
  links: [string, string][] | null;
  branches?: string[];
}

export interface Priorities {
  policy: 'off' | 'sf-sp' | 'mf-sp' | 'mf-mp';
  routers: number;
}

export interface Policy {
  name: string;
  line?: number;
  source: string;
  destination: string;
  protocol?: string;
  ports?: number[];
  source_ports?: number[];
  path: string[];
  state: 'active' | 'changing' | 'waiting' | 'refused';
  reason?: string;
  alias?: string;
  since?: string;
}

/** What each route answers to GET. */
export interface Documents {
  status: Status;
  nodes: Router[];
  links: Link[];
  traffic: Stream[];
  history: Sample[];
  events: LogEvent[];
  quarantine: Quarantine[];
  requests: FlowRequest[];
  priorities: Priorities;
  policies: { file?: string; error?: string; policies: Policy[] };
}
