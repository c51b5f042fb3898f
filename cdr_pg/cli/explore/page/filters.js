// The form that adds a filter, and the filters that are in force.

import { $, chip, options, refill } from "./dom.js";
import { change, view } from "./view.js";

export function setUpFilters({ columns, fields }) {
  const [column, word, value] = ["column", "word", "value"].map((part) => $(`#filter-${part}`));
  $("#filter").hidden = !columns.length;
  if (!columns.length) return;
  column.append(...options(columns.map(({ name }) => name)));
  // The first column is usually the key, which few would filter on.
  column.value = (columns.find(({ name }) => fields.includes(name)) ?? columns.at(-1)).name;
  column.onchange = () => {
    const { sort, words, choices } = columns[column.selectedIndex];
    word.replaceChildren(...options(words));
    $("#filter-choices").replaceChildren(...options(choices));
    Object.assign(value, { value: "", type: sort === "time" ? "date" : "text" });
  };
  column.onchange();
  $("#filter").onsubmit = (event) => {
    event.preventDefault();
    change({ filters: [...view.filters, [column.value, word.value, value.value]] });
    value.value = "";
  };
}

export function showFilters() {
  const remove = (place) => () => change({ filters: view.filters.toSpliced(place, 1) });
  const chips = view.filters.map((filter, place) => chip(filter.join(" "), remove(place)));
  refill($("#filters"), chips, $("#filter-column"));
}
