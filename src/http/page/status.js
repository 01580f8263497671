// Keeps the page current, and says so when it has lost the gateway.

import { update } from "./dom.js";
import { duration, plural, sections } from "./view.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 4000;

/** @type {import("./report.js").Report | null} */
let report = null;
let heardAt = 0;
/** The tables that show all their rows. @type {Set<string>} */
const unfolded = new Set();

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * A screen reader announces each change, so equal text is left alone.
 * @param {string} id
 * @param {string} text
 */
const say = (id, text) => update(byId(id), [document.createTextNode(text)]);

/**
 * @param {string} tone
 * @param {string} text
 */
function judge(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  say("verdict", text);
  document.title = `${text} · rtugate`;
}

function draw() {
  if (report) update(byId("report"), sections(report, unfolded));
}

/** @param {import("./report.js").Report} fresh */
function show(fresh) {
  [report, heardAt] = [fresh, Date.now()];
  const problems = fresh.hints.filter(({ severity }) => severity !== "tip");
  const [gravest] = problems;
  judge(gravest?.severity ?? "good", gravest ? plural(problems.length, "problem") : "No problem found");
  say("about", `version ${fresh.version} · up ${duration(fresh.uptime_seconds)}`);
  draw();
}

async function refresh() {
  let lost = false;
  try {
    const response = await fetch("api/status", { signal: AbortSignal.timeout(PATIENCE_MS) });
    show(await response.json());
  } catch {
    lost = true;
    const figures = report ? `The figures below are from ${new Date(heardAt).toLocaleString()}. ` : "";
    say("lost", `Lost the gateway. ${figures}Trying again…`);
    judge("error", "No connection");
  }
  byId("lost").hidden = !lost;
  byId("report").classList.toggle("stale", lost);
}

/** A tab that nobody looks at leaves the gateway asleep. */
async function visible() {
  while (document.hidden) {
    await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
  }
}

document.addEventListener("click", ({ target }) => {
  const table = target instanceof HTMLElement && target.dataset.fold;
  if (!table) return;
  if (!unfolded.delete(table)) unfolded.add(table);
  draw();
});

for (;;) {
  await refresh();
  await new Promise((wake) => setTimeout(wake, PERIOD_MS));
  await visible();
}
