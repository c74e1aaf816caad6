// The curves at the chosen location.

const FRAME = { width: 440, height: 235, left: 52, right: 428, top: 8, bottom: 195 };
const MOST_BANDS = 4;
const UNSHARED_P = 0.001;

function ticks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => power * factor * 6.001 >= high - low);
  const digits = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  const found = [];
  for (let n = Math.ceil(low / step); n * step <= high + 1e-9 * step; n++) {
    found.push([n * step, fixed(n * step, digits)]);
  }
  return found;
}

// Each curve has a name, a colour and values, and perhaps the `reach` of its interval each way.
function chart(label, curves) {
  const edge = (curve, sign) => curve.values.map((y, t) => y + sign * (curve.reach?.[t] ?? 0));
  const heights = curves.flatMap((curve) => [...edge(curve, -1), ...edge(curve, 1)]);
  const [least, most] = [Math.min(...heights), Math.max(...heights)];
  const margin = 0.05 * (most - least) || 1;
  const [low, high, end] = [least - margin, most + margin, study.times.at(-1)];
  const { width, height, left, right, top, bottom } = FRAME;
  const x = (time) => left + (time / end) * (right - left);
  const y = (value) => bottom + ((value - low) / (high - low)) * (top - bottom);
  const points = (values) => values.map((v, t) => `${x(study.times[t]).toFixed(2)},${y(v).toFixed(2)}`);
  const parts = [
    svg("path", { class: "zero", d: `M${left} ${bottom}H${right}` }),
    svg("text", { x: (left + right) / 2, y: height - 5 }, "Time (s)"),
    svg("text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)` }, label),
  ];
  for (const [value, text] of ticks(low, high)) {
    parts.push(svg("path", { class: value ? "grid" : "zero", d: `M${left} ${y(value)}H${right}` }));
    parts.push(svg("text", { class: "end middle", x: left - 6, y: y(value) }, text));
  }
  for (const [time, text] of ticks(0, end)) {
    parts.push(svg("path", { class: "zero", d: `M${x(time)} ${bottom}v4` }));
    parts.push(svg("text", { x: x(time), y: bottom + 17 }, text));
  }
  for (const curve of curves.filter((curve) => curve.reach)) {
    const outline = [...points(edge(curve, 1)), ...points(edge(curve, -1)).reverse()];
    parts.push(svg("path", { class: "area", color: curve.colour, opacity: 0.2, d: `M${outline.join("L")}` }));
  }
  const legend = html("p", { class: "legend" });
  for (const { name, colour, values, kind = "line", size = 2.4 } of curves) {
    const d = `M${points(values).join("L")}`;
    parts.push(svg("path", { class: kind, color: colour, "stroke-width": size, d }, svg("title", {}, name)));
    const sample = html("i", { class: kind });
    Object.assign(sample.style, { color: colour, borderWidth: `${size + 0.6}px` });
    legend.append(html("span", {}, sample, name));
  }
  const attributes = { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label };
  return [svg("svg", attributes, ...parts), legend];
}

// With a peak of 1.
function shapeCurve(shape, position, name) {
  const reach = readCurve(shape.hrf_se, position).map((se) => shape.reach * Math.abs(se));
  return { name, colour: shape.colour, values: readCurve(shape.hrf, position), reach };
}

// A condition's curve in the units of the signal. Earlier releases stored an effect and a shape.
function responseCurve(group, condition, position) {
  const test = findTest({ contrast: condition, group });
  const own = study.responses.find((x) => x.group === group && x.condition === condition);
  if (!own && !test?.numbers.effect) return null;
  const shape = own ?? findShape(group, condition);
  const [effect, error] = own ? [1, 0] : ["effect", "effect_se"].map((n) => read(test.numbers[n], position));
  const [hrf, se] = [shape.hrf, shape.hrf_se].map((curves) => readCurve(curves, position));
  const reach = test && hrf.map((value, t) => test.reach * Math.hypot(error * value, effect * se[t]));
  return { values: hrf.map((value) => effect * value), reach };
}

// The weighted sum of conditions' curves. Their errors are correlated, so a sum gets no interval.
function contrastCurve(group, contrast, position) {
  const weights = new Map(study.weights).get(contrast) ?? [];
  const terms = weights.flatMap((weight, k) =>
    weight ? [{ weight, curve: responseCurve(group, study.conditions[k][0], position) }] : [],
  );
  if (!terms.length || terms.some(({ curve }) => !curve)) return null;
  const total = (_, t) => terms.reduce((sum, { weight, curve }) => sum + weight * curve.values[t], 0);
  const reach = terms.length === 1 && terms[0].curve.reach?.map((x) => x * Math.abs(terms[0].weight));
  return { values: study.times.map(total), reach: reach || null };
}

function panel(id, title, label, curves, ...notes) {
  return html("figure", { id }, html("h3", {}, title), ...chart(label, curves), ...notes);
}

function shapePanel(group, contrast, position) {
  const shape = findShape(group, contrast);
  const whose = [shape.condition, shape.group && `group ${shape.group}`].filter(Boolean).join(", ");
  const curves = [
    shapeCurve(shape, position, "Estimate, with its 95% interval"),
    { name: "Canonical HRF", colour: "#1c2430", values: study.canonical, kind: "dashes", size: 1.4 },
  ];
  const title = whose ? `Shape: ${whose}` : "Shape";
  const notes = [shapeNumbers(shape, position)];
  const shared = findShape("", "").numbers.shared_shape_p;
  if (!shape.condition && shared && read(shared, position) < UNSHARED_P) {
    const text = "The conditions differ in shape here, so one curve describes none of them well.";
    notes.push(html("p", { class: "caption alert" }, text));
  }
  return panel("shape", title, "Response (peak = 1)", curves, ...notes);
}

function conditionsPanel(group, contrast, position) {
  const involved = new Map(study.contrasts).get(contrast) ?? [];
  const isCrowded = study.conditions.length > MOST_BANDS;
  const curves = study.conditions.flatMap(([name, colour]) => {
    const response = responseCurve(group, name, position);
    if (!response || !findTest({ contrast: name, group })) return [];
    const curve = { ...response, name, colour };
    const standsOut = !isCrowded || (involved.includes(name) && involved.length <= MOST_BANDS);
    return [standsOut ? curve : { ...curve, reach: null, size: 1.1 }];
  });
  if (!curves.length) return [];
  const hasOwn = study.responses.length || study.shapes.some((shape) => shape.condition);
  const isShared = study.conditions.length > 1 && !hasOwn;
  const note = "These share one shape; --by-condition gives each its own.";
  const title = group ? `Conditions: group ${group}` : "Conditions";
  const notes = isShared ? [html("p", { class: "caption" }, note)] : [];
  return [panel("conditions", title, `Response (${study.units})`, curves, ...notes)];
}

function groupsPanel(contrast, position) {
  if (!study.groups.length) return [];
  const responses = study.groups.map((group) => contrastCurve(group, contrast, position));
  const hasHeights = responses.every(Boolean);
  const curves = study.groups.map((name, g) => ({
    ...(hasHeights ? responses[g] : shapeCurve(findShape(name, contrast), position)),
    name,
    colour: findShape(name, "").colour,
  }));
  const label = hasHeights ? `Response (${study.units})` : "Response (peak = 1)";
  return [panel("groups", hasHeights ? `Groups: ${contrast}` : "Groups", label, curves)];
}

function drawCharts() {
  const { position, test } = state;
  const group = test.key.versus ? "" : (test.key.group ?? "");
  const contrast = test.key.contrast ?? "";
  const hasCurves = detailRows[position] >= 0;
  const isSilent = hasCurves && !read(findShape(group, contrast).responds, position);
  byId("charts").classList.toggle("silent", isSilent);
  byId("outside").hidden = position >= 0;
  byId("omitted").hidden = position < 0 || hasCurves;
  byId("silent").hidden = !isSilent;
  if (!hasCurves) return byId("charts").replaceChildren();
  byId("charts").replaceChildren(
    shapePanel(group, contrast, position),
    ...conditionsPanel(group, contrast, position),
    ...groupsPanel(contrast, position),
  );
}
