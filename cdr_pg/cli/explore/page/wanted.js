// Controls that put another value in the query than the picked row's own, by the kind of field.
// Each has its `parts`, and a `show` that takes the row's own value and the one that is wanted.
// An empty box stands for the row's own value, which it shows faintly.

import { chip, element, options, refill } from "./dom.js";
import { change, view } from "./view.js";

const BOUNDS = ["", "at_most", "at_least"];

function box(name, properties, onchange) {
  const input = element("input", { ariaLabel: `Wanted ${name}`, autocomplete: "off", onchange, ...properties });
  input.addEventListener("change", () => (input.dataset.shown = input.value));
  return input;
}

// Sets a control only when the view has changed, so that a late answer spoils no typing.
function set(control, value = "") {
  if (control.dataset.shown !== String(value)) control.value = control.dataset.shown = value;
}

function suggestions(input, choices) {
  const list = element("datalist", { id: `choices-${crypto.randomUUID()}` }, ...options(choices));
  input.setAttribute("list", list.id);
  return list;
}

const bounded = (words, isTime) => (name, want) => {
  let own;
  const side = element("select", { ariaLabel: `How ${name} is compared`, onchange },
    ...words.map((word, n) => new Option(word, BOUNDS[n])));
  const input = box(name, { type: isTime ? "date" : "number", step: "any" }, onchange);
  function onchange() {
    const text = input.value || own;
    const value = isTime ? text : Number(text);
    if (text === undefined || (!side.value && text === own)) want(undefined);
    else want(side.value ? { [side.value]: value } : value);
  }
  function show(rowsOwn, wanted) {
    const [bound, value] = wanted instanceof Object ? Object.entries(wanted)[0] : ["", wanted];
    own = rowsOwn;
    // A date picker has no place for a time of day, nor for a placeholder.
    if (isTime) input.type = String(value ?? own ?? "").length > "2000-01-01".length ? "text" : "date";
    input.placeholder = own ?? "any";
    set(side, bound);
    if (isTime) set(input, value ?? own);
    else set(input, value === Number(own) ? "" : value);
  }
  return { parts: [side, input], show };
};

function place(name, want) {
  const input = box(name, { title: "latitude, longitude" }, () => {
    const degrees = input.value.split(/[\s,;]+/).filter(Boolean);
    want(degrees.length ? degrees.map((text) => (isNaN(text) ? text : Number(text))) : undefined);
  });
  function show(own, wanted) {
    input.placeholder = own?.join(", ") ?? "latitude, longitude";
    set(input, wanted?.join(", "));
  }
  return { parts: [element("span", {}, "near"), input], show };
}

function category(name, want, choices) {
  const input = box(name, {}, () => want(input.value || undefined));
  function show(own, wanted) {
    input.placeholder = own ?? "any";
    set(input, wanted);
  }
  return { parts: [element("span", {}, "is"), input, suggestions(input, choices)], show };
}

function tags(name, want, choices) {
  let chosen = [];
  const chips = element("span", { className: "chips" });
  const input = box(name, { placeholder: "add a tag" }, () => {
    if (input.value.trim()) want([...new Set([...chosen, input.value.trim()])]);
    input.value = "";
  });
  function show(own, wanted) {
    chosen = (wanted === undefined ? own : wanted) ?? [];
    const without = (tag) => (chosen.length > 1 ? chosen.filter((other) => other !== tag) : null);
    refill(chips, chosen.map((tag) => chip(tag, () => want(without(tag)))), input);
  }
  return { parts: [chips, input, suggestions(input, choices)], show };
}

const amount = bounded(["near", "at most", "at least"], false);
const time = bounded(["near", "until", "from"], true);
const CONTROLS = { number: amount, log: amount, count: amount, time, geo: place, category, tags };

export function wantedControl(name, { definitions, columns }) {
  const { kind, cap, column } = definitions[name] ?? {};
  if (!CONTROLS[kind]) return null;
  const made = element("div", { className: "wanted" });
  const want = (value) => change({ wanted: { ...view.wanted, [name]: value } }, made);
  const choices = columns.find((each) => each.name === column)?.choices ?? [];
  const { parts, show } = CONTROLS[kind](name, want, choices);
  made.append(...parts);
  if (cap) {
    const unit = { geo: " km", time: " days" }[kind] ?? "";
    made.append(element("small", {}, `Differences past ${cap}${unit} count the same.`));
  }
  return { element: made, show: (own) => show(own, view.wanted[name]) };
}
