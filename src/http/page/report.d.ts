// The part of /api/status that the page uses. docs/status.md has all of it.

export interface Report {
  version: string;
  uptime_seconds: number;
  hints: Hint[];
  buses: Bus[];
  listeners: Listener[];
  clients: Client[];
  clients_omitted: number;
  faults: Episode[];
}

export interface Hint {
  severity: "error" | "warning" | "tip";
  bus: string | null;
  finding: string;
  advice: string;
}

export interface Tally {
  replies: number;
  exceptions: number;
  faults: Record<string, number>;
}

export interface Bus {
  name: string;
  device: string;
  link: "serial" | "tcp" | "rtu-over-tcp";
  baud: number | null;
  mode: string | null;
  up: boolean;
  reopens: number;
  load: number;
  background_load: number;
  memory_share: number | null;
  transactions_per_second: number;
  queue_length: number;
  recent: Tally;
  history: { step_seconds: number; load: number[]; background_load: number[]; faults: number[] };
  slaves: Slave[];
  unlisted_addresses: number;
  listen_only: boolean;
  polls: Poll[];
}

export interface Poll {
  address: number;
  table: string;
  offset: number;
  count: number;
  period_seconds: number | null;
  response_ms: number | null;
  replies: number;
  exceptions: number;
  doubted: number;
  misses: number;
}

export interface Slave {
  address: number;
  name: string | null;
  units: number[];
  state: "unknown" | "up" | "slow" | "damaged" | "silent" | "offline";
  prompt: boolean;
  owed_replies: number;
  ignored_requests: string[];
  waiting: { reason: string; seconds_left: number } | null;
  waits: { reason: string; count: number; seconds: number; last_seconds_ago: number }[];
  timeout_ms: number;
  response_ms: Times | null;
  late_ms: Times | null;
  last_answer_seconds_ago: number | null;
  recent: Tally;
  total: Tally;
}

export interface Times {
  mean: number;
  max: number;
}

export interface Listener {
  name: string;
  protocol: string;
  address: string;
  up: boolean;
  clients: number;
  max_clients: number;
}

export interface Client {
  address: string;
  listener: string;
  role: string | null;
  connected: boolean;
  requests: number;
  failures: number;
  requests_per_second: number;
  line_share: number;
}

export interface Episode {
  kind: string;
  bus: string | null;
  address: number | null;
  listener: string | null;
  client: string | null;
  unit: number | null;
  code: number | null;
  count: number;
  last_seconds_ago: number;
}
