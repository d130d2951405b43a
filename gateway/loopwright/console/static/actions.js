// Buttons, forms and the dialogue that confirms a command.
import { ask, deadline, page, parse, refresh } from "./live.js";

const ANSWER_TIME = 8000;
const ANSWER_PATIENCE = 5000;
const unknown = document.getElementById("unknown");
const dialog = document.getElementById("dialog");
const answer = document.getElementById("answer");
const loop = () => document.getElementById("loop").dataset;
let answerTimer;
let frontAsked = false;
let weightPicked;
let stepShown;

function tell(text, refused, lasting = false) {
  Object.assign(answer, { textContent: text, hidden: false, className: refused ? "refused" : "" });
  clearTimeout(answerTimer);
  if (!lasting) answerTimer = setTimeout(() => (answer.hidden = true), ANSWER_TIME * (1 + refused));
}

// Gives null where no answer of the agent's own came, as from a proxy that gave up.
async function post(url, fields) {
  try {
    const body = JSON.stringify({ ...fields, loop: fields.loop ?? loop().loop });
    const response = await ask(url, { method: "POST", body });
    const reply = await response.json();
    return response.status < 500 ? { ok: response.ok, reason: reply.reason ?? reply.detail } : null;
  } catch {
    return null;
  }
}

// It stays until the answer comes after all, or it is dismissed.
function admitDoubt({ action, id }) {
  document.getElementById("unknown-what").textContent = [action, id].filter(Boolean).join(" ");
  dialog.close();
  unknown.hidden = false;
  unknown.scrollIntoView();
}

function refuse(form, reason) {
  Object.assign(form.querySelector("[data-refusal]"), { textContent: reason, hidden: false }).scrollIntoView({ block: "nearest" });
}

async function command(fields, form) {
  const send = form?.querySelector("[data-send]");
  if (send) send.disabled = true;
  let late = false;
  const overdue = setTimeout(() => {
    late = true;
    admitDoubt(fields);
  }, ANSWER_PATIENCE);
  // An abort is wanted however late it comes.
  const limit = fields.action === "abort" ? {} : { deadline: deadline() };
  const reply = await post("/api/commands", { ...fields, ...limit });
  clearTimeout(overdue);
  if (!reply) return admitDoubt(fields);
  const { ok, reason } = reply;
  if (late) unknown.hidden = true;
  if (send && !ok && !late && dialog.open) {
    refuse(form, reason);
    send.disabled = false;
  } else {
    if (send && !late) dialog.close();
    tell(reason, !ok, late);
  }
  await refresh();
  if (fields.action === "reweigh") weightPicked = undefined;
  afterUpdate();
}

async function confirm({ confirm: action, alarm = "degraded" }) {
  try {
    const query = new URLSearchParams({ loop: loop().loop, action, alarm });
    const response = await ask(`/confirm?${query}`);
    if (!response.ok) throw new Error(response.statusText);
    const content = parse(await response.text()).body.childNodes;
    await refresh();
    dialog.replaceChildren(...content);
    dialog.showModal();
    dialog.scrollTop = 0; // the focus is on a button at its foot
  } catch {
    tell("The agent gave no answer, and nothing was sent.", true);
  }
}

async function askForFront() {
  frontAsked = true;
  await post("/api/front", {});
  await refresh();
  frontAsked = false;
}

function filter(form) {
  const fields = [...new FormData(form)].filter(([, value]) => value);
  history.replaceState(null, "", `${location.pathname}?${new URLSearchParams(fields)}`);
  refresh();
}

// Only when the step changes, so that the list can be scrolled meanwhile.
function followSteps() {
  const next = page.querySelector(".steps [aria-current]");
  if (next && next !== stepShown) next.closest(".steps").scrollTop = next.offsetTop - 3 * next.offsetHeight;
  stepShown = next;
}

function afterUpdate() {
  followSteps();
  const slider = document.querySelector("#reweigh input");
  if (slider) {
    // New advice must not move the slider between the pick and the click that sends it.
    slider.value = weightPicked ?? slider.defaultValue;
    slider.nextElementSibling.value = Number(slider.value).toFixed(2);
  }
  if (!frontAsked && page.querySelector("[data-wants-front]")) askForFront();
  // What is being confirmed is never swapped for something else.
  const form = dialog.open && dialog.querySelector("[data-stands-on]");
  const send = form && form.querySelector("[data-send]");
  if (send && !send.disabled && form.elements.id.value !== loop()[form.dataset.standsOn]) {
    refuse(form, "This no longer stands. Cancel, and look at the page again.");
    send.disabled = true;
  }
}

document.addEventListener("click", async (event) => {
  const data = event.target.closest("button")?.dataset ?? {};
  if ("close" in data) dialog.close();
  if ("dismiss" in data) unknown.hidden = true;
  if (event.target === answer) answer.hidden = true;
  // A page that is not current may still get an abort through.
  if (document.body.classList.contains("lost") && data.command !== "abort") return;
  if (data.confirm) confirm(data);
  if (data.command) command({ action: data.command, alarm: data.alarm, loop: data.loop });
  if ("front" in data) askForFront();
  if ("logOut" in data) {
    await ask("/api/session", { method: "DELETE" });
    location.reload();
  }
});

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.dataset.command && !document.body.classList.contains("lost")) {
    command({ action: form.dataset.command, ...Object.fromEntries(new FormData(form)) }, form);
  }
});

// Enter in the comment must not write gains.
dialog.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && event.target.matches("input")) event.preventDefault();
});

document.addEventListener("input", (event) => {
  if (event.target.closest("#reweigh")) weightPicked = event.target.value;
  const form = event.target.closest("#filter");
  if (form) filter(form);
  else afterUpdate();
});
page.addEventListener("refreshed", afterUpdate);
afterUpdate();
