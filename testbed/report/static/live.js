// Keeps the dashboard up to date, and works its buttons.
"use strict";

const POLL_MS = 2000;
const PATIENCE_MS = 10000;
const byId = (id) => document.getElementById(id);
// Built from its parts, since fetch refuses a page address that holds a password.
const address = (path) => new URL(path, location.origin + location.pathname);
const received = new Map([...document.querySelectorAll("main > [id]")].map((p) => [p.id, p.outerHTML]));
let answeredAt = new Date();
let online = true;
let asking = false;
let pickedTarget = null;
let answerTimer;

function replacePart(part) {
  const old = byId(part.id);
  if (!old || received.get(part.id) === part.outerHTML) return;
  received.set(part.id, part.outerHTML);
  const { scrollTop = 0, scrollLeft = 0 } = old.querySelector(".scroll") ?? {};
  const focused = old.contains(document.activeElement) && document.activeElement.dataset.antenna;
  old.replaceWith(part);
  part.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
  if (focused) part.querySelector(`button[data-antenna="${focused}"]`)?.focus({ preventScroll: true });
  if (part.id === "stored") showTargets();
  if (part.querySelector("[data-antenna]")) showChoice();
}

function showTargets() {
  const options = [...byId("stored").options].map((option) => option.cloneNode(true));
  const wanted = options.find((option) => option.value === pickedTarget);
  byId("target").replaceChildren(...(options.length ? options : [new Option("No other calibration", "")]));
  if (wanted) wanted.selected = true;
}

function showControls() {
  byId("recalibrate").disabled = !online || asking;
  byId("target").disabled = byId("rollback").disabled = !online || asking || !byId("target").value;
}

function showConnection(trouble) {
  online = !trouble;
  const time = answeredAt.toISOString().slice(0, 19).replace("T", " ");
  byId("offline").textContent = online ? "" : `${trouble} This page shows how things stood at ${time} UTC.`;
  byId("offline").hidden = online;
  document.body.classList.toggle("offline", !online);
  document.title = `${online ? byId("status").dataset.state : "no answer"} · testbed`;
  showControls();
}

async function poll() {
  let trouble = "";
  try {
    const reply = await fetch(address(`?seen=${byId("status").dataset.revision}`), {
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const parts = document.createElement("template");
    if (reply.ok) parts.innerHTML = await reply.text();
    if (parts.content.getElementById("status")) {
      [...parts.content.children].forEach(replacePart);
      answeredAt = new Date();
    } else {
      trouble = `The daemon gives no status (HTTP ${reply.status}); try reloading.`;
    }
  } catch {
    trouble = "The daemon is not answering.";
  }
  showConnection(trouble);
  setTimeout(poll, POLL_MS);
}

function say(text, failed = false) {
  clearTimeout(answerTimer);
  const code = (part) => Object.assign(document.createElement("code"), { textContent: part });
  byId("answer").replaceChildren(...text.split("`").map((part, index) => (index % 2 ? code(part) : part)));
  Object.assign(byId("answer"), { className: failed ? "alert" : "caution", hidden: false });
}

async function ask(path, body, waiting, done) {
  asking = true;
  showControls();
  say(waiting);
  try {
    const reply = await fetch(address(path), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    const answer = await reply.json();
    say(reply.ok ? done : `Refused: ${answer.error}.`, !reply.ok);
    if (reply.ok) answerTimer = setTimeout(() => (byId("answer").hidden = true), 15000);
  } catch {
    say("No answer came, so the request may or may not have been carried out.", true);
  }
  asking = false;
  showControls();
}

byId("recalibrate").addEventListener("click", () =>
  ask("api/recalibrate", {}, "Asking for a calibration…", "A calibration is queued; the run history shows its outcome."),
);
byId("rollback").addEventListener("click", () => {
  const calibration = Number(byId("target").value);
  pickedTarget = null;
  ask(
    "api/rollback",
    { calibration },
    "Rolling back once the run in hand has ended…",
    `Rolled back to calibration ${calibration}. The daemon checks it, and replaces it if it has drifted.`,
  );
});
byId("target").addEventListener("change", () => (pickedTarget = byId("target").value));

showTargets();
showControls();
setTimeout(poll, POLL_MS);
