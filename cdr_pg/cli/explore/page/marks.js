// Thumbs up and down. A new mark hands the weights back to the marks, whatever the sliders said.

import { $, chip, element, refill } from "./dom.js";
import { change, view } from "./view.js";

const SIDES = { liked: "More like", disliked: "Less like" };

function mark(key, side) {
  const marks = Object.keys(SIDES).map((each) =>
    [each, [...view[each].filter((other) => other !== key), ...(each === side ? [key] : [])]]);
  change({ ...Object.fromEntries(marks), weights: null });
}

export function thumbs(row) {
  return Object.entries(SIDES).map(([side, words]) => element("button", {
    className: `thumb ${side}`,
    title: `${words} this`,
    ariaLabel: `${words} ${row.title}`,
    onclick: () => mark(row.key, side),
  }));
}

export function showMarks(answer, { learns }) {
  $("#hint").hidden = !learns || answer.liked.length + answer.disliked.length > 0;
  refill($("#marks"), Object.keys(SIDES).flatMap((side) =>
    answer[side].map((row) => chip(row.title, () => mark(row.key, null), side))));
}
