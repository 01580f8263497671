// The status page in headless Chromium.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { after, test } from "node:test";

import { ask, demo, eventually, folder, gateway, run } from "./support.js";

// The package is under target/, where only `require` looks, through NODE_PATH.
const { chromium } = createRequire(import.meta.url)("playwright-core");
const executablePath = run("sh", ["-c", "command -v chromium"]).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
after(() => browser.close());

const PHONE = { width: 360, height: 740 };

/** Opens the page. `sound` demands that it has had no error, and asked nobody else for anything. */
async function open(t, { http }, viewport = { width: 1200, height: 800 }) {
  const page = await browser.newPage({ viewport, deviceScaleFactor: 1.5 });
  t.after(() => page.close());
  const [errors, origins] = [[], new Set()];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  page.on("request", (request) => origins.add(new URL(request.url()).host));
  await page.goto(`http://${http}/`);
  const text = async (selector) => (await page.locator(selector).allInnerTexts()).join("\n");
  return {
    page,
    text,
    shows: (selector, pattern) => eventually(async () => assert.match(await text(selector), pattern)),
    sound: () => assert.deepEqual([errors, [...origins]], [[], [http]]),
    shoot: (name) => page.screenshot({ path: `target/observe/${name}.png`, fullPage: true }),
  };
}

/** Nothing sticks out of the screen, or out of its cell. */
async function assertFits(page) {
  const wide = await page.evaluate(() =>
    [...document.querySelectorAll("html, .card, .hint, td, th")]
      .filter((node) => node.scrollWidth > node.clientWidth + 1)
      .map((node) => `${node.tagName} ${node.textContent.slice(0, 40)}`));
  assert.deepEqual(wide, []);
}

test("within ten seconds the page names the demo's dead slave, its slow one and the noise", async (t) => {
  const site = await demo(t, ["--faults"]);
  const { page, text, shows, sound, shoot } = await open(t, site);
  await eventually(async () => {
    const hints = await text(".hints");
    assert.match(hints, /boiler \(address 6\) is dead/);
    assert.match(hints, /tank \(address 7\) is slow: it takes about [\d.]+ m?s to answer\s+Raise timeout to \d+m?s/);
    assert.match(hints, /The line is noisy/);
  });
  // The gateway's own clock leaves out the time that Chromium takes to start.
  const seconds = Number((await text("#about")).match(/up (\d+) s/)[1]);
  t.diagnostic(`all three shown after ${seconds} s`);
  assert.ok(seconds < 10, `it took ${seconds} s`);
  await shows(".bus tr:has-text('boiler')", /Offline[^]*timeout \d+[^]*never/);
  await shows(".bus tr:has-text('tank')", /Slow[^]*late \d+/);
  await shows(".bus tr:has-text('relays')", /OK\s+[\d.]+ ms[^]*CRC \d+/);
  await shows(".faults", /Late reply\s+tank/);
  await shoot("light");
  await page.emulateMedia({ colorScheme: "dark" });
  await shoot("dark");
  await page.setViewportSize(PHONE);
  await shoot("phone");
  await assertFits(page);
  sound();
});

test("a listen-only bus lists what its master polls, on a phone too", async (t) => {
  const { page, shows, sound, shoot } = await open(t, await demo(t, ["--listen-only"]));
  await shows(".bus .heading", /listen only/);
  await shows(".polls tbody", /(coil|discrete|holding|input) \d+(-\d+)?\s+[\d.]+ m?s\s+[\d.]+ ms/);
  await shoot("listening");
  await page.setViewportSize(PHONE);
  await assertFits(page);
  sound();
});

test("the figures are live, and an update keeps what the user has selected", async (t) => {
  const site = await demo(t);
  const { page, text, shows, sound } = await open(t, site);
  await shows("#verdict", /No problem found/);
  await shows(".clients tbody", /127\.0\.0\.1:\d+\s+demo\s+[1-9][\d.]*\/s\s+[1-9][\d.]*%/);
  await page.evaluate(() => getSelection().selectAllChildren(document.querySelector(".bus td b")));
  const replies = async () => parseInt(await text(".bus tbody tr:first-child td:nth-child(6)"));
  const before = await replies();
  await ask(site, 1, "01 0100 0001");
  await shows(".faults", /Exception 02\s+relays/);
  await eventually(async () => assert.ok((await replies()) > before + 2));
  assert.equal(await page.evaluate(() => String(getSelection())), "relays");
  assert.ok(await page.locator("polyline").evaluate((line) => line.getBBox().y < 99), "the plot is flat");
  sound();
});

test("a network bus shows a tip, then what reading ahead does, then that its device has gone", async (t) => {
  const [device, file] = [await demo(t), join(folder(), "rtugate.toml")];
  const configure = (keys) => writeFileSync(file, `[http]\naddress = "127.0.0.1:0"\n[listener.hub]\naddress = "127.0.0.1:0"
    [bus.barn]\ndevice = "tcp://${device.modbus}"\n[slave.sensors]\nunit = 4\n${keys}`);
  configure("");
  const site = await gateway(t, ["run", "--config", file]);
  const { page, text, shows, sound, shoot } = await open(t, site);
  const sweepUntil = (selector, pattern) =>
    eventually(async () => {
      for (let offset = 0; offset < 8; offset++) await ask(site, 4, `04 000${offset} 0001`);
      assert.match(await text(selector), pattern);
    });
  await sweepUntil(".hints", /Tip: sensors .* in 1 request in place of 8\s+Set read_ahead = "blocks" and cache/);
  await shows("#verdict", /No problem found/);
  await shows(".bus .heading", /tcp:\/\/[\d.:]+\s+Connected/);
  await shoot("tip");
  configure('read_ahead = "poll"\ncache = "500ms"');
  site.child.kill("SIGHUP");
  await sweepUntil(".bus dl", /Reads from memory\s+[5-9]\d%\s+Reading ahead\s+[1-9][\d.]*%/);
  assert.equal(await text(".hint"), "");
  await shoot("ahead");
  await device.stop("SIGTERM");
  await sweepUntil(".hints", /The device refuses the connection/);
  await shows(".bus .heading", /No connection/);
  assert.doesNotMatch(await text("main"), /baud|9600|serial|Port/);
  await page.setViewportSize(PHONE);
  await shoot("network");
  await assertFits(page);
  sound();
});

test("hostile and long names stay text, and 247 slaves fold away, on a phone too", async (t) => {
  const names = ["<img src=x onerror=alert(1)>", "</td><script>alert(1)</script>", "W".repeat(32)];
  const slaves = Array.from({ length: 247 }, (_, n) => `[slave.'${names[n] ?? n}']\nunit = ${n + 1}\n`);
  const [device, file] = [join(folder(), "<iframe src=x>"), join(folder(), "rtugate.toml")];
  writeFileSync(file, `[http]\naddress = "127.0.0.1:0"\n[listener.'<u>l</u>']\naddress = "127.0.0.1:0"
    [bus.'<i>b</i>']\ndevice = '${device}'\n${slaves.join("")}`);
  const site = await gateway(t, ["run", "--config", file]);
  const { page, text, shows, sound, shoot } = await open(t, site, PHONE);
  writeFileSync(file, "'<video src=x>' = 1");
  site.child.kill("SIGHUP");
  await shows(".hints", /serial port is not open[^]*does not exist[^]*reload failed/);
  const all = await text("main");
  for (const name of [...names, "<u>l</u>", "<i>b</i>", "<iframe src=x>", "<video src=x>"]) {
    assert.ok(all.includes(name), `${name} is not in:\n${all}`);
  }
  assert.equal(await page.locator("main :is(img, script, u, i, iframe, video)").count(), 0);
  await shoot("hostile");
  await assertFits(page);
  assert.equal(await page.locator(".bus tbody tr").count(), 10);
  await page.getByRole("button", { name: "Show all 247" }).click();
  assert.equal(await page.locator(".bus tbody tr").count(), 247);
  sound();
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<p>")), /TrustedHTML/);
});

test("the page says when it has lost the gateway, hung or gone, and recovers by itself", async (t) => {
  const site = await demo(t);
  const { page, shows, shoot } = await open(t, site);
  const [notice, expectContact] = [page.getByRole("alert"), () => shows("#verdict", /problem/)];
  await expectContact();
  assert.equal(await notice.isVisible(), false);
  site.child.kill("SIGSTOP");
  await shows("#lost:visible", /Lost the gateway\. The figures below are from/);
  site.child.kill("SIGCONT");
  await notice.waitFor({ state: "hidden" });
  await site.stop("SIGTERM");
  await shows("#verdict", /No connection/);
  await shoot("lost");
  await demo(t, [], site.http);
  await expectContact();
  assert.equal(await notice.isVisible(), false);
});
