// The name of the chosen location, and its numbers.

const COLUMNS = {
  z: "z",
  p: "p",
  fwe_p: "FWE p",
  cluster_fwe_p: "Cluster FWE p",
  tfce_fwe_p: "TFCE p",
  effect: `Effect \u00b1 SE (${study.units})`,
  dof: "df",
  canonical_z: "GLM z",
  curve_p: "Curve p",
  shape_p: "Shape p",
  latency: "Later by (s)",
  latency_p: "Latency p",
};
const SHAPE_NUMBERS = {
  peak_time: "Peak time (s)",
  width: "Width (s)",
  shape_p: "Shape p",
  shared_shape_p: "Shared shape p",
  omnibus_p: "Omnibus p",
};

const millimetres = (voxel, { affine } = volume) =>
  transformed(affine, voxel).map((x) => Number(x.toFixed(1)));

// Of a vertex, or of a voxel of CIFTI, whose flat index runs fastest along the first axis.
function nameInStructure(position) {
  const { structures, locations, indices, grid } = study.places;
  const { name, isSurface } = structures.find(({ stop }) => read(locations, position) < stop);
  const index = read(indices, position);
  if (isSurface) return `${name} vertex ${index}`;
  const [nx, ny] = grid.shape;
  const voxel = [index % nx, Math.floor(index / nx) % ny, Math.floor(index / nx / ny)];
  return `${name} ${millimetres(voxel, grid).join(", ")} mm`;
}

// As the report and the cluster tables write it.
function placeName({ position, voxel, isOnVoxel }) {
  const { names, structures, regions, labels } = study.places;
  const point = isOnVoxel ? `${millimetres(voxel).join(", ")} mm` : "";
  if (position < 0) return point || "No location";
  if (names) return names[position];
  const region = regions?.[read(labels, position)];
  const name = structures ? nameInStructure(position) : point;
  return region ? `${name} \u00b7 ${region}` : name;
}

function shapeNumbers({ numbers }, position) {
  const entries = Object.entries(SHAPE_NUMBERS).filter(([name]) => numbers[name]);
  const entry = ([name, label]) =>
    html("span", {}, label, html("b", { class: name }, withError(numbers, name, position)));
  return html("p", { class: "facts" }, ...entries.map(entry));
}

// The tests of all subjects' means, and every other test of the chosen contrast.
function listedTests() {
  const isListed = ({ key }) =>
    key.contrast === state.test.key.contrast || sameKey(key, { contrast: key.contrast });
  return study.tests.filter((test) => isListed(test) && Object.keys(test.numbers).length);
}

function testRow(test, names, position) {
  const { numbers } = test;
  const button = html("button", { type: "button" }, test.title);
  button.onclick = () => {
    showLayer(test, state.layer.name);
    remember();
    byId("numbers").querySelector(".chosen button").focus();
  };
  const cells = names.map((name) => {
    let text = numbers[name] ? withError(numbers, name, position) : "";
    if (test.isSlope && numbers[`${name}_se`] && text !== NOTHING) text += " / unit";
    const passes = name === "z" && numbers.z && read(numbers.passes, position) & 1;
    return html("td", { class: name }, passes ? html("b", {}, text) : text);
  });
  const attributes = test === state.test ? { class: "chosen" } : {};
  return html("tr", attributes, html("td", { class: "text" }, button), ...cells);
}

// What is known against the chosen test's z here.
function drawCaution({ test, position }) {
  const sum = test.numbers.caution ? read(test.numbers.caution, position) : 0;
  const reasons = study.cautions.filter(([code]) => sum & code).map(([, text]) => text);
  byId("caution").hidden = !reasons.length;
  byId("caution").textContent = `Caution ${sum}: ${reasons.join(", and ")}.`;
}

function drawNumbers() {
  drawCaution(state);
  byId("place").textContent = placeName(state);
  if (volume) millimetres(state.voxel).forEach((mm, axis) => (byId("xyz"[axis]).value = mm));
  const tests = listedTests();
  const names = Object.keys(COLUMNS).filter((name) => tests.some((test) => test.numbers[name]));
  const headings = names.map((name) => html("th", {}, COLUMNS[name]));
  byId("numbers").replaceChildren(
    html("tr", {}, html("th", { class: "text" }, "Test"), ...headings),
    ...tests.map((test) => testRow(test, names, state.position)),
  );
}
