// Text from the database reaches the page only as text nodes, never as HTML.

const COLOURS = ["#3b6fe0", "#ee7b30", "#1fa387", "#d6457a", "#8a63d2", "#d9a514", "#2aa9d2", "#7a8699"];
const HEAVIEST_ON_A_SLIDER = 5;

const $ = (selector) => document.querySelector(selector);
const state = { fields: [], weights: [], key: null };

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function coloured(made, field) {
  made.style.setProperty("--colour", COLOURS[field % COLOURS.length]);
  return made;
}

function showError(message) {
  $("#error").textContent = message;
  $("#error").hidden = !message;
  $("#show-code").disabled = Boolean(message);
}

async function ask(name, parameters = {}) {
  const stopped = () => {
    throw new Error("cdr-pg explore has stopped. Start it again, and open the new address.");
  };
  const response = await fetch(`${name}?${new URLSearchParams(parameters)}`).catch(stopped);
  const answer = await response.json().catch(stopped);
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Runs `job` one at a time. Calls that come meanwhile become one more run, with the latest state.
function oneAtATime(job) {
  let running = false, wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    while (wanted) {
      wanted = false;
      await job().catch((error) => showError(error.message));
    }
    running = false;
  };
}

function canvas(className, width, values, colourOf) {
  const made = element("canvas", { className, width, height: values.length / width });
  const pixels = new ImageData(new Uint8ClampedArray(values.flatMap(colourOf)), width);
  made.getContext("2d").putImageData(pixels, 0, 0);
  return made;
}

function cell(value) {
  if (!Array.isArray(value)) return value ?? "–";
  const warmOrCold = (v) => [...(v < 0 ? [59, 111, 224] : [224, 90, 50]), 255 * Math.abs(v)];
  return canvas("strip", value.length, value, warmOrCold);
}

function caption(row, tag) {
  const text = element("span", { className: "caption" },
    element("span", { className: "title" }, row.title), element("small", {}, row.details));
  const made = element(tag, { className: "row", title: `${row.title}\n${row.details}` }, text);
  if (row.picture) {
    const white = (v) => [255, 255, 255, 255 * v];
    made.prepend(canvas("picture", Math.sqrt(row.picture.length), row.picture, white));
  }
  if (tag === "button") made.onclick = () => pick(row.key);
  return made;
}

// The bar is as long as the distance, and is divided as the squared distance is.
function bar(row, farthest) {
  const total = row.parts.reduce((sum, part) => sum + part, 0);
  const length = 100 * row.distance / (farthest || 1);
  const pieces = (row.parts.length ? row.parts : [null]).map((part, field) => {
    const share = row.parts.length ? part / (total || 1) : 1;
    const piece = coloured(element("span"), field);
    piece.style.width = `${length * share}%`;
    if (row.parts.length) piece.title = `${state.fields[field]}: ${Math.round(100 * share)}%`;
    return piece;
  });
  return element("div", { className: "bar" }, ...pieces);
}

function showNeighbours({ picked, neighbours, milliseconds, estimated, sql, python }) {
  const farthest = Math.max(...neighbours.map((row) => row.distance));
  const off = (field) => (state.weights[field] ? "" : "off");
  const line = (className, row, ...first) => element("tr", { className },
    ...first.map((content) => element("td", {}, content)),
    ...row.values.map((value, field) => element("td", { className: off(field) }, cell(value))));
  const titles = estimated ? ["", "estimated distance", ""] : ["", "distance", "what each field adds"];
  $("thead").replaceChildren(element("tr", {},
    ...titles.map((title) => element("th", {}, title)),
    ...picked.values.map((_, field) =>
      coloured(element("th", { className: `dot ${off(field)}` }, state.fields[field]), field))));
  $("tbody").replaceChildren(
    line("picked", picked, caption(picked, "div"), "", ""),
    ...neighbours.map((row) => line("neighbour", row,
      caption(row, "button"), row.distance === null ? "–" : Number(row.distance.toPrecision(3)), bar(row, farthest))));
  $("#heading").textContent = `Nearest to ${picked.title}`;
  $("#time").textContent = `found in ${milliseconds.toFixed(1)} ms`;
  $("#sql").textContent = sql;
  $("#python").textContent = python;
  showError("");
}

const search = oneAtATime(async () => {
  if (state.key === null) return;
  const question = { key: state.key, weights: JSON.stringify(state.weights) };
  showNeighbours(await ask("neighbours", question));
  history.replaceState(null, "", `#${new URLSearchParams(question)}`);
});

const find = oneAtATime(async () => {
  const rows = await ask("rows", { text: $("#find").value });
  const choices = rows.map((row) => caption(row, "button"));
  $("#rows").replaceChildren(...(rows.length ? choices : [element("p", {}, "No row matches.")]));
  $("#rows").hidden = !$("#picker").contains(document.activeElement);
});

function pick(key) {
  state.key = key;
  document.activeElement.blur();
  $("#rows").hidden = true;
  search();
}

function showSliders() {
  $("#sliders").replaceChildren(...state.fields.map((name, field) => {
    const shared = { min: 0, ariaLabel: name };
    const range = element("input", { type: "range", max: HEAVIEST_ON_A_SLIDER, step: 0.1, ...shared });
    const number = element("input", { type: "number", step: "any", ...shared });
    range.value = number.value = state.weights[field];
    for (const [moved, other] of [[range, number], [number, range]]) {
      moved.oninput = () => {
        if (moved.value === "") return;
        other.value = state.weights[field] = Number(moved.value);
        search();
      };
    }
    const label = element("span", { className: "dot" }, name);
    return coloured(element("div", { className: "slider" }, label, number, range), field);
  }));
}

async function start() {
  const [{ table, name, fields }, rows] = await Promise.all([ask("overview"), ask("rows")]);
  document.title = `${table} · cdr-pg explore`;
  $("#table").textContent = table;
  $("#name").textContent = name;
  if (!rows.length) throw new Error(`${table} has no rows to search.`);
  // The address remembers the row and the weights, so that a reload loses nothing.
  const remembered = new URLSearchParams(location.hash.slice(1));
  const weights = JSON.parse(remembered.get("weights"));
  state.fields = fields;
  state.weights = weights?.length === fields.length ? weights : fields.map(() => 1);
  showSliders();
  pick(remembered.get("key") ?? rows[0].key);
}

$("#find").oninput = $("#find").onfocus = find;
$("#find").onkeydown = (event) => {
  if (event.key === "Enter") $("#rows button")?.click();
};
document.onpointerdown = (event) => {
  if (!$("#picker").contains(event.target)) $("#rows").hidden = true;
};
$("#reset").onclick = () => {
  state.weights.fill(1);
  showSliders();
  search();
};
$("#show-code").onclick = () => $("#code").showModal();
for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = async () => {
    await navigator.clipboard.writeText($(`#${button.dataset.copies}`).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  };
}
start().catch((error) => showError(error.message));
