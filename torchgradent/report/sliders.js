// Evaluates the distilled network of distilling/layers.py whenever a control moves.
const section = document.getElementById("sliders");
const { network: net, outputs } = JSON.parse(section.dataset.model);
for (const [name, text] of Object.entries(net)) {
  if (typeof text === "string") net[name] = new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
}

function affine(h, weights) {
  const width = weights.length / (h.length + 1);
  const sums = Array.from(weights.subarray(h.length * width));
  h.forEach((value, i) => sums.forEach((_, j) => (sums[j] += value * weights[i * width + j])));
  return sums;
}

function gated(h, part, depth) {
  for (let layer = 0; layer < depth; layer++) {
    const both = affine(h, net[`${part}_${layer}`]);
    const switches = both.splice(both.length / 2);
    h = both.map((value, j) => value * (1 + switches[j] / (1 + Math.abs(switches[j]))));
  }
  return h;
}

function predict(point) {
  const u = net.source.map((i, k) => {
    const x = point[i];
    const kinds = [x, Math.log(x), Number(x === net.codes[k]), Math.asinh((x - net.x_centre[k]) / net.x_scale[k])];
    return net.rate[k] * (kinds[net.kind[k]] - net.origin[k]);
  });
  const h = gated(u, "mean", 3);
  const logVariances = affine(gated([...h, ...u], "variance", 2), net.variance_2);
  const bands = affine(h, net.mean_3).map((mean, j) =>
    [0, -1.96, 1.96].map((z) => {
      const y = net.centre[j] + net.scale[j] * (mean + z * Math.exp(Math.min(logVariances[j], 5) / 2));
      const [centre, scale] = [net.y_centre[j], net.y_scale[j]];
      return net.is_log[j] ? Math.exp(y) : scale ? centre + scale * Math.sinh((y - centre) / scale) : y;
    }),
  );
  return { bands, fails: affine(gated(u, "failure", 3), net.failure_3)[0] > 0 };
}

// Writes a value with enough figures to place it within a range of this span.
function written(value, span) {
  const figures = 2 + Math.ceil(Math.log10(Math.abs(value) / span));
  return String(Number(value.toPrecision(Math.min(Math.max(figures || 0, 4), 15))));
}

function element(name, attributes, ...children) {
  const isSvg = ["svg", "path"].includes(name);
  const made = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const pair of Object.entries(attributes)) made.setAttribute(...pair);
  made.append(...children);
  return made;
}

// A curve's scale only ever widens, so that its movement can be seen.
function curve(output, bands) {
  const places = output.places ?? bands.map((_, i) => i);
  const [first, last] = [places[0], places.at(-1)];
  const low = (output.low = Math.min(output.low ?? Infinity, ...bands.flat()));
  const high = (output.high = Math.max(output.high ?? -Infinity, ...bands.flat()));
  const path = (k) => bands.map((own, i) => `${(300 * (places[i] - first)) / (last - first)} ${(120 * (high - own[k])) / (high - low || 1)}`);
  const band = element("path", { class: "band", d: `M${[...path(1), ...path(2).reverse()].join("L")}` });
  const line = element("path", { class: "line", d: `M${path(0).join("L")}` });
  const across = `${output.axis ?? "The index"} is from ${written(first, last - first)} to ${written(last, last - first)}`;
  const caption = `${across}, and the scale is from ${written(low, high - low)} to ${written(high, high - low)}.`;
  return [element("svg", { viewBox: "0 0 300 120", role: "img", "aria-label": output.name }, band, line), element("figcaption", {}, caption)];
}

const controls = [...section.querySelectorAll("[data-values]")].map((own) => [own, JSON.parse(own.dataset.values)]);

function follow() {
  const point = controls.map(([control, values]) => {
    if (control.type !== "range") return values[control.selectedIndex];
    const text = written(values[control.value], (values.at(-1) - values[0]) / 10);
    control.previousSibling.value = text;
    control.setAttribute("aria-valuetext", text);
    return values[control.value];
  });
  const { bands, fails } = predict(point);
  const readings = outputs.map((output) => {
    const own = bands.slice(...output.columns);
    const [mean, lower, upper] = own[0].map((value) => written(value, own[0][2] - own[0][1]));
    const parts = own.length > 1 ? curve(output, own) : [element("b", {}, mean), ` (${lower} to ${upper})`];
    return element("figure", {}, element("h4", {}, output.name), ...parts);
  });
  section.querySelector(".readings").replaceChildren(...readings);
  section.querySelector(".fails").hidden = !fails;
}

section.addEventListener("input", follow);
follow();
section.hidden = false;
