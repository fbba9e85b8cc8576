// The live page. Text from the daemon goes in through textContent only, and no rate outlives its stream.

import { clock, drawStrip, drawWave } from "./charts.js";

const SILENT_DAEMON_MS = 2000;
const RECONNECT_MS = 5000;
const FRAME_MS = 40;
const KEPT_POINTS = 20 * 60 * 4;
const NO_VALUE = "– –";
const STATE_NAMES = { live: "LIVE", starting: "LISTENING", lost: "SIGNAL LOST", late: "LATE", stale: "STALE", ended: "ENDED" };
// The warnings that put the trace itself in doubt, the gravest first.
const DOUBTS = { rates_coincide: "MAY BE THE MOTHER", two_hearts: "TWO HEARTS", irregular_rhythm: "IRREGULAR RHYTHM" };
const NO_RATES = { fhr_bpm: null, mhr_bpm: null, quality: null };

const element = (id) => document.getElementById(id);
const rounded = (value, scale = 1) => (value === null ? NO_VALUE : Math.round(value * scale));
const rows = new Map();

let socket = null;
let token = takeToken();
let heardAt = performance.now();
let connectedAt = 0;
let refusal = "";
let streams = [];
let chosen = null;
let detail = null;
let waveEndS = 0;

// A token in the address's fragment never reaches a server or a log; it is taken out of the history too.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
  return sessionStorage.getItem("token");
}

function connect() {
  if (socket) Object.assign(socket, { onmessage: null, onopen: null }).close();
  connectedAt = performance.now();
  socket = new WebSocket(new URL("v1/watch", location.href.replace(/^http/, "ws")));
  socket.onopen = ask;
  socket.onmessage = (message) => receive(JSON.parse(message.data));
}

function ask() {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ token, stream: chosen?.stream }));
}

function choose(stream) {
  [chosen, detail] = [stream, null];
  ask();
  render();
}

function receive(message) {
  if (message.type === "error") {
    refusal = message.message;
    element("login").hidden = message.code !== "unauthorized";
    return render();
  }
  [heardAt, refusal, streams] = [performance.now(), "", message.streams];
  element("model").textContent = `serving ${message.model}`;
  element("load").textContent = `${Math.round(100 * message.load)} % of capacity`;
  if (!chosen && streams.length) return choose(streams[0]);
  if (chosen) chosen = streams.find(({ stream }) => stream === chosen.stream) ?? { ...chosen, ...NO_RATES, state: "ended" };
  if (detail && detail.id !== chosen.id) detail = null;
  if (message.detail && message.detail.id === chosen?.id) keepDetail(message.detail);
  render();
}

function keepDetail(update) {
  const extended = (kind) => [...(update.first || !detail ? [] : detail[kind]), ...update[kind]].slice(-KEPT_POINTS);
  detail = {
    id: update.id,
    rate: extended("rate"),
    maternal_rate: extended("maternal_rate"),
    levels: Int8Array.from(atob(update.wave), (byte) => byte.charCodeAt(0)),
    untilS: update.wave_until_s,
    beatsS: update.beats_s,
    finalS: Math.min(update.wave_until_s, update.beats_until_s),
    warnings: update.warnings,
  };
}

function isOffline() {
  return performance.now() - heardAt > SILENT_DAEMON_MS || refusal !== "";
}

function asShown(stream) {
  return isOffline() && stream.state !== "ended" ? { ...stream, ...NO_RATES, state: "stale" } : stream;
}

function render() {
  const needsToken = !element("login").hidden;
  const silentS = Math.round((performance.now() - heardAt) / 1000);
  element("layout").hidden = needsToken;
  element("offline").hidden = needsToken || !isOffline();
  element("offline").textContent = refusal || `NO CONNECTION to the daemon for ${silentS} s. Nothing here is current.`;
  element("empty").hidden = chosen !== null;
  element("monitor").hidden = chosen === null;
  renderList();
  if (chosen) renderMonitor(asShown(chosen));
}

function renderList() {
  const list = element("streams");
  element("count").textContent = `· ${streams.length}`;
  const late = streams.map(asShown).filter(({ state }) => state === "late").length;
  element("late").textContent = late ? `· ${late} late` : "";
  const names = new Set(streams.map(({ stream }) => stream));
  for (const [name, row] of rows) {
    if (!names.has(name)) rows.delete(name) && row.remove();
  }
  streams.map(asShown).forEach((stream, index) => {
    if (!rows.has(stream.stream)) {
      const row = Object.assign(document.createElement("button"), { className: "stream", title: stream.stream });
      row.append(...["bdi", "b", "small"].map((tag) => document.createElement(tag)));
      row.onclick = () => choose(streams.find((each) => each.stream === stream.stream));
      rows.set(stream.stream, row);
      list.insertBefore(row, list.children[index] ?? null);
    }
    const row = rows.get(stream.stream);
    const [name, rate, state] = row.children;
    // Two hearts or the mother's may be why there is no rate.
    const doubt = ["live", "lost", "starting"].includes(stream.state) && Object.keys(DOUBTS).find((code) => stream.warnings.includes(code));
    const isWarned = Boolean(doubt) || (stream.state === "live" && (stream.warnings.length > 0 || stream.recording === "failing"));
    name.textContent = stream.stream;
    rate.textContent = rounded(stream.fhr_bpm);
    state.textContent = STATE_NAMES[stream.state] + (isWarned ? ` · ${DOUBTS[doubt] ?? "WARNING"}` : "");
    row.dataset.state = stream.state;
    row.classList.toggle("warned", isWarned);
    row.setAttribute("aria-current", stream.stream === chosen?.stream);
  });
}

function renderMonitor(stream) {
  const reasons = {
    live: detail?.rate.length ? `About ${Math.round(stream.time_s - detail.rate.at(-1)[0])} s behind the sensor.` : "",
    starting: "Looking for a fetal heart.",
    lost: "Samples arrive, but no fetal heart is found in them.",
    late: `The daemon is ${stream.late_s.toFixed(1)} s behind with this stream. The charts are not current.`,
    stale: isOffline() ? "The daemon does not answer." : `No samples for ${Math.round(stream.silent_s)} s. The charts are old.`,
    ended: "This stream is over. The charts are old.",
  };
  const channels = `${stream.channels} channel${stream.channels > 1 ? "s" : ""}`;
  const texts = {
    name: stream.stream,
    facts: [stream.sensor, `${channels} at ${+stream.fs.toFixed(2)} Hz`, clock(stream.time_s), `recording ${stream.recording}`].join(" · "),
    state: STATE_NAMES[stream.state],
    reason: reasons[stream.state],
    fhr: rounded(stream.fhr_bpm),
    checked: stream.mother_checked ? "Checked against the mother's heart" : "Not checked against the mother's heart",
    mhr: rounded(stream.mhr_bpm),
    quality: rounded(stream.quality, 100),
  };
  for (const [id, text] of Object.entries(texts)) setText(element(id), String(text));
  element("monitor").dataset.state = stream.state;
  element("monitor").classList.toggle("no-mother", detail?.rate.length > 8 && !detail.maternal_rate.length);
  element("checked").classList.toggle("unchecked", !stream.mother_checked);
  element("level").style.width = `${100 * (stream.quality ?? 0)}%`;
  document.title = `${STATE_NAMES[stream.state]} · ${stream.stream} · fpcg-ml`;

  const warnings = detail?.warnings ?? [];
  const earlier = warnings.filter(({ code }) => !stream.warnings.includes(code));
  listWarnings(element("alerts"), warnings.filter((each) => !earlier.includes(each)));
  listWarnings(element("history"), earlier);
  element("earlier").hidden = earlier.length === 0;
  drawStrip(element("ctg"), detail?.rate ?? [], detail?.maternal_rate ?? [], Number(element("span").value));
  renderWave(waveEndS);
}

function listWarnings(node, warnings) {
  const lines = warnings.map((each) => [clock(each.time_s), DOUBTS[each.code], each.message].filter(Boolean).join(" · "));
  if (node.textContent !== lines.join("")) {
    node.replaceChildren(...lines.map((textContent) => Object.assign(document.createElement("p"), { textContent })));
  }
}

function renderWave(endS) {
  waveEndS = endS;
  drawWave(element("wave"), detail ?? { levels: [], beatsS: [] }, endS);
}

// Screen readers announce a live region whenever it is written.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Beats become final in steps; the waveform glides after them at the speed of the clock.
function animate(previousMs) {
  requestAnimationFrame((nowMs) => {
    if (nowMs - previousMs < FRAME_MS) return animate(previousMs);
    const finalS = detail?.finalS ?? 0;
    const endS = Math.min(finalS, Math.max(finalS - 1.5, waveEndS + (nowMs - previousMs) / 1000));
    if (endS !== waveEndS) renderWave(endS);
    animate(nowMs);
  });
}

element("hint").textContent = `fpcg replay FILE --url ${location.origin}`;
element("span").onchange = render;
element("login").onsubmit = (event) => {
  event.preventDefault();
  token = element("token").value.trim();
  sessionStorage.setItem("token", token);
  [element("login").hidden, refusal, heardAt] = [true, "", performance.now()];
  connect();
};
setInterval(() => {
  const isDead = socket.readyState === WebSocket.CLOSED || performance.now() - Math.max(heardAt, connectedAt) > RECONNECT_MS;
  if (isDead && element("login").hidden) connect();
  if (isOffline()) render();
}, 500);
document.addEventListener("visibilitychange", render);
connect();
animate(performance.now());
