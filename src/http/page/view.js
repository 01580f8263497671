// Turns a report into elements.

import { element as e } from "./dom.js";

/** @import { Bus, Client, Episode, Hint, Listener, Poll, Report, Slave, Tally } from "./report.js" */
/** @import { Child } from "./dom.js" */

/** A longer table is folded to so many rows. */
const ROWS = 10;

/** Each state's tone and word, the gravest first. @type {Record<Slave["state"], string[]>} */
const STATES = {
  offline: ["error", "Offline"],
  damaged: ["error", "Unusable"],
  slow: ["warning", "Slow"],
  silent: ["warning", "No reply"],
  up: ["good", "OK"],
  unknown: ["idle", "Not asked"],
};

/** @type {Record<string, string>} */
const FAULTS = {
  bit_offsets: "Refused: outside bit_offsets",
  broadcast: "Refused: broadcast",
  busy: "Not sent in time",
  connection_refused: "Connection refused",
  crc: "CRC error",
  descriptors: "Out of descriptors",
  flood: "Datagram dropped",
  full: "Too many clients",
  handshake: "TLS handshake failed",
  hangs_up: "Device hung up",
  late: "Late reply",
  listen_only: "Refused: listen_only",
  malformed: "Refused: malformed",
  map_function: "Refused: function not mapped",
  map_offsets: "Refused: offset not mapped",
  mbap_length: "Wrong MBAP length",
  no_route: "Refused: no route",
  not_modbus: "Not Modbus",
  offline: "Went offline",
  read_only: "Refused: read_only",
  reopened: "Reopened after silence",
  rules: "Refused by the rules",
  status_function: "Refused: function of the status unit",
  status_offsets: "Refused: offset of the status unit",
  unresolved: "Name not resolved",
};

/** @param {number} count @param {string} noun */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
/** @param {number} value */
const number = (value) => value.toLocaleString("en");
/** @param {number} value */
const rounded = (value) => (value > 0 && value < 9.95 ? value.toFixed(1) : number(Math.round(value)));
/** @param {number} share */
const percent = (share) => `${rounded(share * 100)}%`;
/** @param {number} seconds */
const ago = (seconds) => (seconds < 2 ? "just now" : `${duration(seconds)} ago`);
/** @param {number[]} values */
const sum = (values) => values.reduce((a, b) => a + b, 0);
/** @param {Tally} tally */
const faultCount = (tally) => sum(Object.values(tally.faults));

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/**
 * @param {Report} report
 * @param {Set<string>} unfolded
 */
export function sections(report, unfolded) {
  const hints = report.hints.map((one) => hint(one, report.buses.length > 1));
  return [
    e("ul.hints", hints, { "aria-label": "Hints" }),
    ...report.buses.flatMap((one) => [bus(one, unfolded), ...(one.listen_only ? [polls(one, unfolded)] : [])]),
    e("div.pair", [clients(report, unfolded), faults(report, unfolded)]),
  ];
}

/** @param {Hint} hint @param {boolean} nameBus */
function hint({ severity, bus, finding, advice }, nameBus) {
  const parts = advice.split("`").map((part, index) => (index % 2 ? e("code", [part]) : part));
  const place = nameBus && bus !== null && e("span.quiet", [` · bus ${bus}`]);
  return e(`li.hint.${severity}`, [e("strong", [severity === "tip" && "Tip: ", finding, place]), e("p", parts)]);
}

/** The state of a bus's port or connection. @param {Bus} bus */
function linkState({ link, up }) {
  if (link === "serial") return up ? "Port open" : "Port down";
  return up ? "Connected" : "No connection";
}

/** Reading ahead gives way to any client, so it is not part of how busy a line is. @param {Bus} bus */
const readsAhead = (bus) => bus.history.background_load.some(Boolean) || bus.background_load > 0;

/** @param {Bus} bus @param {Set<string>} unfolded */
function bus(bus, unfolded) {
  const figure = (/** @type {string} */ label, /** @type {string} */ value) =>
    e("div", [e("dt", [label]), e("dd", [value])]);
  const facts = [
    bus.device,
    bus.baud !== null && `${bus.baud} ${bus.mode}`,
    bus.listen_only && "listen only",
    bus.reopens > 0 && `reopened ${bus.reopens === 1 ? "once" : `${number(bus.reopens)} times`}`,
  ];
  const gravity = (/** @type {Slave} */ slave) =>
    Object.keys(STATES).indexOf(slave.state) - (faultCount(slave.recent) ? 0.5 : 0);
  const headings = ["Slave", "State", "Response time", "Faults, last minute", "Waits", "Replies", "Last answer"];
  const others = `${bus.unlisted_addresses} other address${bus.unlisted_addresses === 1 ? "" : "es"}`;
  return e("section.card.bus", [
    e("div.heading", [
      e("h2", [e("span.quiet", ["Bus "]), bus.name]),
      e("p.quiet", [facts.filter(Boolean).join(" · ")]),
      e(bus.up ? "p.pill.good" : "p.pill.error", [linkState(bus)]),
    ]),
    e("div.load", [
      e("dl", [
        figure(bus.link === "tcp" ? "Device busy" : "Line busy", percent(bus.load - bus.background_load)),
        figure("Transactions/s", rounded(bus.transactions_per_second)),
        figure("Waiting", number(bus.queue_length)),
        figure("Faults, last minute", number(faultCount(bus.recent))),
        bus.memory_share ? figure("Reads from memory", percent(bus.memory_share)) : null,
        readsAhead(bus) && figure("Reading ahead", percent(bus.background_load)),
      ]),
      plot(bus),
    ]),
    ...table(`slaves ${bus.name}`, unfolded, headings, bus.slaves, (one) => slave(one, bus), gravity),
    bus.slaves.length === 0 && e("p.note", ["No slave is configured, and none has answered yet."]),
    bus.unlisted_addresses > 0 && e("p.note", [`${others} gave no answer in the last minute.`]),
  ]);
}

/** What the master of a listen-only bus reads, and so what clients can. @param {Bus} bus @param {Set<string>} unfolded */
function polls(bus, unfolded) {
  const row = (/** @type {Poll} */ poll) => {
    const { address, table, offset, count, period_seconds: period, response_ms: response } = poll;
    const name = bus.slaves.find((one) => one.address === address)?.name;
    const others = [poll.exceptions > 0 && plural(poll.exceptions, "exception"), poll.doubted > 0 && `${number(poll.doubted)} doubted`];
    return [
      [String(address), name ? e("small", [name]) : null],
      [`${table} ${offset}${count > 1 ? `-${offset + count - 1}` : ""}`],
      [period === null ? "–" : period < 1 ? `${rounded(period * 1000)} ms` : `${rounded(period)} s`],
      [response === null ? "–" : `${rounded(response)} ms`],
      [number(poll.replies), others.some(Boolean) && e("small", [others.filter(Boolean).join(", ")])],
      [number(poll.misses)],
    ];
  };
  const headings = ["Address", "Range", "Period", "Response", "Replies", "Misses"];
  return e("section.card.polls", [
    e("div.heading", [e("h2", ["What the master polls", e("span.quiet", [` on bus ${bus.name}`])])]),
    ...table(`polls ${bus.name}`, unfolded, headings, bus.polls, row, (poll) => -poll.replies),
    bus.polls.length === 0 && e("p.note", ["No read has been overheard yet."]),
  ]);
}

/**
 * The clients' load as an area, reading ahead as a paler one above it, and under them a mark for
 * each step that had faults.
 * @param {Bus} bus
 */
function plot(bus) {
  const { step_seconds, load: total, background_load, faults } = bus.history;
  const load = total.map((value, index) => value - background_load[index]);
  const minutes = Math.max(1, Math.ceil((load.length * step_seconds) / 60));
  const width = (minutes * 60) / step_seconds;
  const start = width - load.length;
  const outline = (/** @type {number[]} */ values) => {
    const point = (/** @type {number} */ x, /** @type {number} */ at) => `${x},${100 - (values.at(at) ?? 0) * 100}`;
    return [point(start, 0), ...values.map((_, at) => point(start + at + 0.5, at)), point(width, -1)].join(" ");
  };
  const area = (/** @type {number[]} */ values) => ({ points: `${start},100 ${outline(values)} ${width},100` });
  const marks = faults.map((count, index) => (count ? `M${start + index + 0.12},111h0.76` : ""));
  const drawing = [
    e("svg:path.grid", [], { d: [0, 50, 100].map((y) => `M0,${y}H${width}`).join("") }),
    readsAhead(bus) && e("svg:polygon.ahead", [], area(total)),
    e("svg:polygon.area", [], area(load)),
    e("svg:polyline.line", [], { points: outline(load) }),
    e("svg:path.marks", [], { d: marks.join("") }),
  ];
  const label = `Line load over ${plural(minutes, "minute")}: at most ${percent(Math.max(0, ...load))}`;
  const frame = { viewBox: `0 -2 ${width} 118`, preserveAspectRatio: "none", role: "img", "aria-label": label };
  return e("figure", [
    e("div.scale", ["100%", "50%", "0"].map((text) => e("span", [text]))),
    e("svg:svg", drawing, frame),
    e("figcaption", [
      e("span", [`${minutes} min ago`]),
      e("span.keys", [
        e("span.key", ["busy"]),
        readsAhead(bus) && e("span.key.ahead", ["reading ahead"]),
        e("span.key.fault", ["faults"]),
      ]),
      e("span", ["now"]),
    ]),
  ]);
}

/** @param {Slave} slave @param {Bus} bus */
function slave(slave, bus) {
  const { address, name, units, recent, total, timeout_ms, late_ms, last_answer_seconds_ago: heard } = slave;
  const [tone, word] = bus.up ? STATES[slave.state] : ["idle", bus.link === "serial" ? "Port down" : "Unknown"];
  const moved = units.some((unit) => unit !== address) ? `, unit ${units.join(", ")}` : "";
  const counts = Object.entries({ ...recent.faults, exception: recent.exceptions });
  const chips = counts.filter(([, count]) => count).map(([kind, count]) =>
    e("span.chip", [`${kind === "crc" ? "CRC" : kind} `, e("b", [number(count)])]));
  const times = late_ms ? { mean: timeout_ms + late_ms.mean, max: timeout_ms + late_ms.max } : slave.response_ms;
  const limit = `timeout ${number(timeout_ms)} ms`;
  const failed = faultCount(total);
  const notes = [
    slave.state === "up" && !slave.prompt && "not prompt",
    slave.owed_replies > 0 && `owes ${slave.owed_replies === 1 ? "a reply" : `${slave.owed_replies} replies`}`,
    slave.ignored_requests.length > 0 && `ignores ${plural(slave.ignored_requests.length, "request")}`,
  ].filter(Boolean);
  return [
    [e("b", [name ?? `Address ${address}`]), name !== null && e("small", [`address ${address}${moved}`])],
    [e(`span.pill.${tone}`, [word]), notes.length > 0 && e("small", [notes.join(", ")])],
    times
      ? [e(late_ms ? "span.late" : "span", [`${rounded(times.mean)} ms`]), e("small", [`max ${rounded(times.max)}, ${limit}`])]
      : [e("span.quiet", ["–"]), e("small", [limit])],
    chips.length ? chips : [e("span.quiet.none", ["none"])],
    waits(slave),
    [number(total.replies), failed > 0 && e("small", [plural(failed, "fault")])],
    heard === null ? ["never", e("span.narrow", [" answered"])] : [e("span.narrow", ["answered "]), ago(heard)],
  ];
}

/** The wait that goes on now, and the total of each kind that occurred in the last minute. @param {Slave} slave */
function waits({ waiting, waits }) {
  const words = (/** @type {string} */ reason) => reason.replaceAll("_", " ");
  const chips = waits.filter((one) => one.last_seconds_ago < 60).map(({ reason, count, seconds }) =>
    e("span.chip", [`${words(reason)} `, e("b", [number(count)])], { title: `${rounded(seconds)} s in all` }));
  const now = waiting !== null && e("small", [`now: ${words(waiting.reason)}, up to ${rounded(waiting.seconds_left)} s`]);
  return chips.length || now ? [...chips, now] : [e("span.quiet.none", ["none"])];
}

/** @param {Report} report @param {Set<string>} unfolded */
function clients({ listeners, clients, clients_omitted }, unfolded) {
  const row = (/** @type {Client} */ client) => {
    const notes = [client.listener, client.role, !client.connected && "closed connections"];
    const bar = e("meter", [], { value: client.line_share, "aria-hidden": "true" });
    return [
      [client.address, e("small", [notes.filter(Boolean).join(" · ")])],
      [`${rounded(client.requests_per_second)}/s`],
      [percent(client.line_share), bar],
      [number(client.requests), client.failures > 0 && e("small", [`${number(client.failures)} failed`])],
    ];
  };
  const listener = (/** @type {Listener} */ { name, protocol, address, up, clients, max_clients }) => {
    const load = protocol === "rtu" ? "port open" : `${number(clients)} of ${plural(max_clients, "client")}`;
    const state = up ? load : "not up yet";
    return e("p.note", ["Listener ", e("b", [name]), ` · ${protocol} on ${address} · ${state}`]);
  };
  const headings = ["Client", "Rate", "Share of line", "Requests"];
  return e("section.card.clients", [
    e("div.heading", [e("h2", ["Clients"])]),
    ...table("clients", unfolded, headings, clients, row, (client) => -client.line_share),
    clients.length === 0 && e("p.note", ["No client is connected."]),
    clients_omitted > 0 && e("p.note", [`${plural(clients_omitted, "quieter client")} not listed.`]),
    ...listeners.map(listener),
  ]);
}

/** @param {Report} report @param {Set<string>} unfolded */
function faults({ faults, buses }, unfolded) {
  const row = (/** @type {Episode} */ { kind, bus, address, listener, client, unit, code, count, last_seconds_ago }) => {
    const name = buses.find((one) => one.name === bus)?.slaves.find((one) => one.address === address)?.name;
    const place = [
      bus !== null && (buses.length > 1 || address === null) && `bus ${bus}`,
      address !== null && (name ?? `address ${address}`),
      client ?? listener,
      unit !== null && `unit ${unit}`,
    ];
    const words = FAULTS[kind] ?? kind[0].toUpperCase() + kind.slice(1).replaceAll("_", " ");
    const hex = code === null ? "" : ` ${code.toString(16).toUpperCase().padStart(2, "0")}`;
    return [[words + hex], [place.filter(Boolean).join(", ")], [number(count)], [ago(last_seconds_ago)]];
  };
  return e("section.card.faults", [
    e("div.heading", [e("h2", ["Recent faults"])]),
    ...table("faults", unfolded, ["Fault", "Where", "Count", "Last"], faults, row, () => 0),
    faults.length === 0 && e("p.note", ["None since the start."]),
  ]);
}

/**
 * A table, with a button to unfold it if it is long. Folded, it keeps the rows of the lowest
 * `rank`, in their order.
 * @template T
 * @param {string} key
 * @param {Set<string>} unfolded
 * @param {string[]} headings
 * @param {T[]} items
 * @param {(item: T) => Child[][]} cells
 * @param {(item: T) => number} rank
 * @returns {Child[]}
 */
function table(key, unfolded, headings, items, cells, rank) {
  const open = unfolded.has(key);
  const kept = new Set(open ? items : [...items].sort((a, b) => rank(a) - rank(b)).slice(0, ROWS));
  const row = (/** @type {T} */ item) =>
    e("tr", cells(item).map((cell) => e("td", cell)));
  const button = { type: "button", "data-fold": key, "aria-expanded": String(open) };
  return [
    items.length > 0 &&
      e("table", [
        e("thead", [e("tr", headings.map((text) => e("th", [text], { scope: "col" })))]),
        e("tbody", items.filter((item) => kept.has(item)).map(row)),
      ]),
    items.length > ROWS && e("button", [open ? "Show fewer" : `Show all ${items.length}`], button),
  ];
}
