// The CTG strip and the waveform.

const LOWEST_BPM = 50;
const HIGHEST_BPM = 220;
const USUAL_BPM = [110, 160];
const POINT_S = 0.25;
const WAVE_HZ = 1000;
const WAVE_S = 6;
const LEFT = 46;

const theme = getComputedStyle(document.documentElement);
const colour = (name) => theme.getPropertyValue(`--${name}`);

export function clock(seconds) {
  const whole = Math.floor(seconds);
  const two = (value) => String(value).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`}:${two(whole % 60)}`;
}

function blank(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const [columns, rows] = [width, height].map((length) => Math.max(1, Math.round(length * devicePixelRatio)));
  if (canvas.width !== columns || canvas.height !== rows) Object.assign(canvas, { width: columns, height: rows });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width + 1, height + 1);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "bevel" });
  return { pen, width, height };
}

function fill(pen, name, alpha, x, y, width, height) {
  Object.assign(pen, { fillStyle: colour(name), globalAlpha: alpha });
  pen.fillRect(x, y, width, height);
  pen.globalAlpha = 1;
}

function label(pen, text, x, y, textAlign) {
  Object.assign(pen, { fillStyle: colour("muted"), textAlign });
  pen.fillText(text, x, y);
}

// `fetal` and `maternal` hold [time_s, bpm or null, quality].
export function drawStrip(canvas, fetal, maternal, spanS) {
  const { pen, width, height } = blank(canvas);
  const [top, bottom] = [6, height - 44];
  const endS = Math.max(spanS, fetal.at(-1)?.[0] ?? 0);
  const x = (timeS) => width - ((endS - timeS) / spanS) * (width - LEFT);
  const y = (bpm) => bottom - ((Math.min(HIGHEST_BPM, Math.max(LOWEST_BPM, bpm)) - LOWEST_BPM) / (HIGHEST_BPM - LOWEST_BPM)) * (bottom - top);

  fill(pen, "fetal", 0.05, LEFT, y(USUAL_BPM[1]), width, y(USUAL_BPM[0]) - y(USUAL_BPM[1]));
  for (let bpm = LOWEST_BPM; bpm <= HIGHEST_BPM; bpm += 10) {
    fill(pen, bpm % 20 ? "grid" : "line", 1, LEFT, Math.round(y(bpm)), width, 1);
    if (bpm % 20 === 0) label(pen, bpm, LEFT - 8, y(bpm), "right");
  }
  const [fineS, labelS] = spanS > 300 ? [30, 120] : [10, 60];
  for (let timeS = Math.ceil((endS - spanS) / fineS) * fineS; timeS <= endS; timeS += fineS) {
    fill(pen, timeS % 60 ? "grid" : "line", 1, Math.round(x(timeS)), top, 1, bottom - top);
    if (timeS % labelS === 0 && x(timeS) < width - 16) label(pen, clock(timeS), x(timeS), height - 6, "center");
  }
  label(pen, "quality", LEFT - 6, bottom + 17, "right");

  const shown = (points) => points.filter(([timeS]) => timeS >= endS - spanS);
  // Whole pixel columns, so that neighbouring points leave no seams and a lone lost point still shows.
  let drawnTo = LEFT;
  for (const [timeS, bpm, chance] of shown(fetal)) {
    const left = Math.max(drawnTo, Math.floor(x(timeS)));
    const right = bpm === null ? Math.ceil(x(timeS + POINT_S)) : Math.floor(x(timeS + POINT_S));
    if (right <= left) continue;
    if (bpm === null) fill(pen, "lost", 0.22, left, top, right - left, bottom - top);
    else fill(pen, "muted", 0.45, left, bottom + 26, right - left, -18 * chance);
    drawnTo = right;
  }
  for (const [points, name] of [[maternal, "maternal"], [fetal, "fetal"]]) {
    pen.beginPath();
    let previousS = -Infinity;
    for (const [timeS, bpm] of shown(points)) {
      if (bpm === null) continue;
      // The pen lifts over a gap: a line across it would be a rate that nobody measured.
      pen[timeS - previousS > 1.5 * POINT_S ? "moveTo" : "lineTo"](x(timeS), y(bpm));
      previousS = timeS;
    }
    Object.assign(pen, { strokeStyle: colour(name), lineWidth: 1.6, globalAlpha: 1 }).stroke();
  }
}

// The waveform is traced once for each update, and only slides in between: tracing it is slow without a GPU.
const tape = { canvas: document.createElement("canvas"), levels: null, perS: 0 };

function traceTape(levels, perS, height) {
  const { pen } = blank(tape.canvas, (levels.length / WAVE_HZ) * perS, height);
  pen.beginPath();
  levels.forEach((level, index) => pen.lineTo((index / WAVE_HZ) * perS, (height / 2) * (1 - level / 128)));
  Object.assign(pen, { strokeStyle: colour("wave"), lineWidth: 1 }).stroke();
  Object.assign(tape, { levels, perS });
}

// `levels` are the samples up to `untilS`; the chart ends at `endS`.
export function drawWave(canvas, { levels, untilS, beatsS }, endS) {
  const { pen, width, height } = blank(canvas);
  const [top, bottom, perS] = [12, height - 16, (width - LEFT) / WAVE_S];
  const x = (timeS) => width - (endS - timeS) * perS;
  for (let timeS = Math.max(0, Math.ceil(endS - WAVE_S)); timeS <= endS; timeS += 1) {
    fill(pen, "line", 1, x(timeS), 0, 1, bottom);
    if (x(timeS) < width - 16) label(pen, clock(timeS), x(timeS), height - 6, "center");
  }
  for (const timeS of beatsS.filter((beatS) => x(beatS) >= LEFT)) {
    fill(pen, "fetal", 0.12, x(timeS) - 7, top, 14, bottom - top);
    pen.beginPath();
    pen.arc(x(timeS), 5, 4, 0, 2 * Math.PI);
    pen.fill();
  }
  if (!levels.length || perS <= 0) return;
  if (tape.levels !== levels || tape.perS !== perS) traceTape(levels, perS, bottom - top);
  const { width: columns, height: rows } = tape.canvas;
  const left = Math.round(x(untilS - levels.length / WAVE_HZ) * devicePixelRatio) / devicePixelRatio;
  pen.drawImage(tape.canvas, left, top, columns / devicePixelRatio, rows / devicePixelRatio);
  pen.clearRect(0, top, LEFT, bottom - top);
}
