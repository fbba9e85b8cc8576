// The CTG strip and the waveform.

const LOWEST_BPM = 50;
const HIGHEST_BPM = 220;
const USUAL_BPM = [110, 160];
const POINT_S = 0.25;
const WAVE_HZ = 1000;
const WAVE_S = 6;
const LEFT = 34;

const theme = getComputedStyle(document.documentElement);
const colour = (name) => theme.getPropertyValue(`--${name}`);

export function clock(seconds) {
  const whole = Math.floor(seconds);
  const two = (value) => String(value).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`}:${two(whole % 60)}`;
}

function blank(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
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
  label(pen, "qual.", LEFT - 6, bottom + 17, "right");

  pen.beginPath();
  pen.rect(LEFT, 0, width, height);
  pen.clip();
  const shown = (points) => points.filter(([timeS]) => timeS >= endS - spanS - POINT_S);
  const [lost, quality] = [new Path2D(), new Path2D()];
  const pointWidth = x(POINT_S) - x(0);
  for (const [timeS, bpm, chance] of shown(fetal)) {
    if (bpm === null) lost.rect(x(timeS), top, pointWidth, bottom - top);
    else quality.rect(x(timeS), bottom + 26, pointWidth, -18 * chance);
  }
  for (const [path, name, globalAlpha] of [[lost, "lost", 0.22], [quality, "muted", 0.45]]) {
    Object.assign(pen, { fillStyle: colour(name), globalAlpha }).fill(path);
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

// `levels` are the samples up to `untilS`; the chart ends at `endS`.
export function drawWave(canvas, { levels, untilS, beatsS }, endS) {
  const { pen, width, height } = blank(canvas);
  const bottom = height - 16;
  const x = (timeS) => width - ((endS - timeS) / WAVE_S) * (width - LEFT);
  for (let timeS = Math.max(0, Math.ceil(endS - WAVE_S)); timeS <= endS; timeS += 1) {
    fill(pen, "line", 1, x(timeS), 0, 1, bottom);
    if (x(timeS) < width - 16) label(pen, clock(timeS), x(timeS), height - 6, "center");
  }
  for (const timeS of beatsS.filter((beatS) => x(beatS) >= LEFT)) {
    fill(pen, "fetal", 0.12, x(timeS) - 7, 10, 14, bottom - 10);
    pen.beginPath();
    pen.arc(x(timeS), 5, 4, 0, 2 * Math.PI);
    pen.fill();
  }
  pen.beginPath();
  levels.forEach((level, index) => {
    const at = x(untilS - (levels.length - index) / WAVE_HZ);
    if (at >= LEFT && at <= width) pen.lineTo(at, (bottom + 12) / 2 - (level / 127) * (bottom - 12) / 2);
  });
  Object.assign(pen, { strokeStyle: colour("wave"), lineWidth: 1.1 }).stroke();
}
