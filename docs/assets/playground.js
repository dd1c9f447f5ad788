// Draw what playground-model.js computes, and redraw it whenever a control moves.
"use strict";

const playground = { seed: 1, start: [-3, 1.6], passes: 40, run: null };

(() => {
  const COLOURS = { SG: "#1f77b4", FG: "#7f7f7f", SAG: "#d62728" };
  const UNIT = 50; // the plane's pixels for a length of one
  const DECADES = [-12, 3];
  const part = (id) => document.getElementById(id);
  const clamp = (value, low, high) => (value < high ? Math.max(value, low) : high); // NaN is high
  const pixels = (x) => [x[0] * UNIT, -x[1] * UNIT].map((v) => clamp(v, -1e4, 1e4));
  const line = (points, style) => `<polyline fill="none" points="${points.join(" ")}" ${style}/>`;
  const spot = ([x, y], r, fill) => `<circle cx="${x}" cy="${y}" r="${r}" fill="${fill}"/>`;
  const text = (x, y, words, anchor = "middle") =>
    `<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`;
  const stride = (method, n) => (method === "FG" ? n : 1); // rows read for one iterate
  let timer = null;

  function drawPlane(run, n, condition, k) {
    const at = (x) => pixels([x[0] - run.best[0], x[1] - run.best[1]]);
    let svg = "";
    for (let r = 0.2; r < 5.5; r += 0.4) {
      const rx = r * UNIT * Math.sqrt(condition);
      svg += `<ellipse rx="${rx}" ry="${r * UNIT}" fill="none" stroke="#dddddd"/>`;
    }
    for (const [method, path] of Object.entries(run.paths)) {
      const points = path.slice(0, Math.floor(k / stride(method, n)) + 1).map(at);
      svg += line(points, `stroke="${COLOURS[method]}" stroke-opacity="0.7"`);
      svg += spot(points.at(-1), 4, COLOURS[method]);
    }
    const x = run.paths.SAG[k];
    const arrow = (y, style) => line([at(x), at([x[0] - y[0], x[1] - y[1]])], style);
    for (const y of run.tables[k]) svg += arrow(y, 'stroke="#e69f00" stroke-width="1.5"');
    svg += arrow(run.directions[k], 'stroke="black" stroke-width="3"');
    part("plane").innerHTML = svg + text(0, 5, "+") + spot(at(run.paths.SAG[0]), 6, "black");
  }

  function drawErrors(run, n, k, proven) {
    const across = (rows) => 45 + (340 * rows) / (n * playground.passes);
    const up = (error) => 10 + 17 * (DECADES[1] - clamp(Math.log10(error), ...DECADES));
    let svg = text(215, 297, "effective passes");
    for (let decade = DECADES[0]; decade <= DECADES[1]; decade += 3) {
      const y = up(10 ** decade);
      svg += line([45, y, 385, y], 'stroke="#eeeeee"') + text(40, y + 4, `1e${decade}`, "end");
    }
    for (let pass = 0; pass <= playground.passes; pass += 10) svg += text(across(pass * n), 281, pass);
    const curve = (values, rows) => values.map((value, j) => [across(j * rows), up(value)]);
    const faded = proven ? "" : 'stroke-opacity="0.3"';
    svg += line(curve(run.bound, 1), `stroke="black" stroke-dasharray="6 4" ${faded}`);
    for (const [method, errors] of Object.entries(run.errors)) {
      svg += line(curve(errors, stride(method, n)), `stroke="${COLOURS[method]}" stroke-width="1.5"`);
    }
    part("errors").innerHTML = svg + line([across(k), 10, across(k), 265], 'stroke="#999999"');
  }

  function drawTable(run, k) {
    const short = (v) => (Math.abs(v) < 1e3 ? v.toFixed(3) : v.toExponential(0));
    const cell = (name, y, kind) =>
      `<div class="${kind}"><b>${name}</b>${short(y[0])}<br>${short(y[1])}</div>`;
    const entries = run.tables[k].map((y, i) =>
      cell(`y<sub>${i + 1}</sub>`, y, i === run.rows[k - 1] ? "fresh" : ""),
    );
    part("table").innerHTML = cell("mean", run.directions[k], "mean") + entries.join("");
  }

  function update() {
    const n = part("n").valueAsNumber;
    const [step, condition] = ["step", "condition"].map((id) => 10 ** part(id).valueAsNumber);
    const proven = Math.abs(2 * n * step - 1) < 1e-9;
    const k = Math.round(part("time").valueAsNumber * n);
    const run = (playground.run = simulate({ ...playground, n, condition, step }));
    part("step-shown").value = `${step.toPrecision(2)} / L`;
    part("condition-shown").value = condition.toPrecision(3);
    part("n-shown").value = n;
    part("time-shown").value = `step ${k}`;
    part("verdict").textContent =
      `L/μ = ${(run.L / run.mu).toPrecision(3)}. The dashed line is Proposition 1, which ` +
      (proven ? "bounds SAG's mean error at this step." : "needs the step 1/(2nL), not this one.");
    drawPlane(run, n, condition, k);
    drawErrors(run, n, k, proven);
    drawTable(run, k);
  }

  function advance() {
    const time = part("time");
    const next = time.valueAsNumber + 1 / part("n").valueAsNumber;
    time.value = time.valueAsNumber < playground.passes ? next : 0;
    if (timer && next >= playground.passes && time.valueAsNumber > 0) togglePlay();
    update();
  }

  function togglePlay() {
    timer = timer ? clearInterval(timer) : setInterval(advance, 100);
    part("play").textContent = timer ? "Pause" : "Play";
  }

  function moveStart(event) {
    if (!event.buttons) return;
    const toPlane = part("plane").getScreenCTM().inverse();
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(toPlane);
    playground.start = [point.x / UNIT, -point.y / UNIT];
    update();
  }

  part("board").addEventListener("input", update);
  part("plane").onpointerdown = part("plane").onpointermove = moveStart;
  part("play").onclick = togglePlay;
  part("next").onclick = advance;
  part("redraw").onclick = () => {
    playground.seed += 7919;
    update();
  };
  part("proven").onclick = () => {
    part("step").value = -Math.log10(2 * part("n").valueAsNumber);
    update();
  };
  update();
})();
