// Controls change the view, and each change of the view is searched for and shown.

import { $, options } from "./dom.js";
import { setUpFilters, showFilters } from "./filters.js";
import { showMarks } from "./marks.js";
import { setUpPicker } from "./picker.js";
import { showResults } from "./results.js";
import { ask, oneAtATime, showError } from "./server.js";
import { setUpSliders } from "./sliders.js";
import { address, change, follow, view } from "./view.js";

async function start() {
  const overview = await ask("overview");
  document.title = `${overview.table} · cdr-pg explore`;
  $("#table").textContent = overview.table;
  $("#name").textContent = overview.name;
  const [first] = await ask("rows");
  if (!first) throw new Error(`${overview.table} has no rows to search.`);
  const sliders = setUpSliders(overview);

  // The weights stay, also those that were learned, so that a taste can be tried on another row.
  function pick(key) {
    change({ key, weights: sliders.current(), wanted: {}, liked: [], disliked: [], limit: null });
    $("#heading").focus();
  }

  const search = oneAtATime(async () => {
    const answer = await ask("neighbours", address());
    sliders.show(answer);
    showMarks(answer, overview);
    showResults(answer, overview, pick);
    document.title = `${answer.picked.title} · ${overview.table}`;
    $("#sql").textContent = answer.sql;
    $("#python").textContent = answer.python;
    showError("");
  });

  setUpPicker(pick);
  setUpFilters(overview);
  $("#title").append(...options(overview.titles));
  $("#title").onchange = () => change({ title: $("#title").value }, $("#title"));
  $("#reset").onclick = () => change({ weights: null, wanted: {}, liked: [], disliked: [] });
  follow(first.key, () => {
    // These do not wait for the answer, so that they can undo what caused an error.
    sliders.show();
    showFilters();
    $("#title").value = view.title ?? overview.title;
    $("#results").ariaBusy = true;
    search().then(() => ($("#results").ariaBusy = false));
  }, showError);
}

// On a phone the filters and the weights fold away. The weights open as a sheet under the results.
const phone = matchMedia($("link[media]").media);
phone.onchange = () => ($("#panel").open = $("#tray").open = !phone.matches);
phone.onchange();
$("#panel").ontoggle = () => {
  if (phone.matches && $("#panel").open) $(".neighbour")?.scrollIntoView();
};

$("#skip").onclick = () => $("#heading").focus();
$("#show-code").onclick = () => $("#code").showModal();
for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = async () => {
    await navigator.clipboard.writeText($(`#${button.dataset.copies}`).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  };
}
start().catch((error) => showError(error.message));
