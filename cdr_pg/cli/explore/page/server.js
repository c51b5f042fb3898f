// Asking the server, and showing what went wrong.

import { $ } from "./dom.js";

export function showError(message) {
  $("#reason").textContent = message;
  $("#error").hidden = !message;
  $("#show-code").disabled = Boolean(message);
}

export async function ask(name, parameters = {}) {
  const stopped = () => {
    throw new Error("cdr-pg explore has stopped. Run it again, and open the new address.");
  };
  const response = await fetch(`${name}?${new URLSearchParams(parameters)}`).catch(stopped);
  const answer = await response.json().catch(stopped);
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Runs `job` one at a time. Calls that come meanwhile become one more run, with the latest state.
export function oneAtATime(job) {
  let running = null, wanted = false;
  async function run() {
    while (wanted) {
      wanted = false;
      await job().catch((error) => showError(error.message));
    }
    running = null;
  }
  return () => {
    wanted = true;
    return (running ??= run());
  };
}
