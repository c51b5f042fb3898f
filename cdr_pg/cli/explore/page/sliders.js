// A weight for each field, with the control for its value in the query.

import { coloured } from "./colours.js";
import { $, element } from "./dom.js";
import { change, view } from "./view.js";
import { wantedControl } from "./wanted.js";

const HEAVIEST = 5;

// A learned weight has more digits than anyone needs.
const rounded = (weight) => Number(weight.toPrecision(3));

// Returns `show`, which takes an answer of the server's, and `current`, which gives the weights.
export function setUpSliders(overview) {
  const { fields } = overview;
  let weights = fields.map(() => 1), own = {};

  const sliders = fields.map((name, field) => {
    const range = element("input", { type: "range", min: 0, max: HEAVIEST, step: 0.1, ariaLabel: name });
    const number = element("input", { type: "number", min: 0, step: "any", ariaLabel: `Weight of ${name}` });
    // The arrow keys move the slider, so Tab need not stop at both.
    number.tabIndex = -1;
    range.onkeydown = (event) => {
      if (!/^[0-9.]$/.test(event.key)) return;
      number.focus();
      number.select();
    };
    range.oninput = number.oninput = ({ target }) => {
      if (target.value !== "") change({ weights: weights.with(field, Number(target.value)) }, range);
    };
    const wanted = wantedControl(name, overview);
    const note = element("small", { className: "note" });
    const made = element("div", { className: "slider" },
      element("span", { className: "dot" }, name), number, range, ...(wanted ? [wanted.element] : []),
      note, element("small", { className: "wrong" }));
    made.dataset.field = name;
    $("#sliders").append(coloured(made, field, fields.length));
    return { range, number, wanted, note };
  });

  function show(answer) {
    if (view.weights?.length === fields.length) weights = view.weights;
    else if (answer) weights = answer.weights.map(rounded);
    own = answer?.own ?? own;
    if (answer) $("#learned").hidden = !answer.learned;
    sliders.forEach(({ range, number, wanted, note }, field) => {
      const weight = weights[field];
      // A slider's end must not move while it is dragged.
      if (Number(range.value) !== weight) range.max = Math.max(HEAVIEST, Math.ceil(weight));
      range.value = weight;
      // Half-typed text such as "0." stays as it is.
      if (number.value === "" || Number(number.value) !== weight) number.value = weight;
      wanted?.show(own[fields[field]]);
      if (answer) note.textContent = answer.notes[fields[field]] ?? "";
    });
  }

  return { show, current: () => weights };
}
