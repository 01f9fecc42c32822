/** A whole app on the client: the console's phone page. Import from "rebandit-client" in yours. */

import { Client, IndexedDbStorage, ServiceError, type Result, type Status } from "../src/index.js";
import { choicesIn, outcomeFields, reportFields, reportIn, valuesIn } from "./fields.js";

const element = (id: string) => document.getElementById(id) as HTMLInputElement;
const offline = element("offline");
let status: Status | undefined;
let rewarded = 0; // the point that the next outcome belongs to
let events = 0;

function notify(words: string): void {
  element("notices").prepend(Object.assign(document.createElement("li"), { textContent: words }));
}

function start(): Client {
  return Client.fromLink(location.href, {
    storage: new IndexedDbStorage(),
    onNotice: ({ code, detail }) => {
      notify(code === "note" ? detail : `Set aside: ${detail}`);
    },
    // These two are only for a rehearsal, which has its own clock and a switch for the network.
    now: () => new Date(status?.now ?? Date.now()),
    fetch: (...all) => (offline.checked ? Promise.reject(new Error("offline")) : fetch(...all)),
  });
}

/** Whenever the app opens, or the network is back. */
async function catchUp(client: Client): Promise<void> {
  try {
    const isFirst = !status;
    if (!offline.checked) {
      status = await client.status({ deadline: 3 });
      if (isFirst) build(status);
      await client.flush();
      if (status.design.ahead_days) await client.fetchAhead().catch(explain);
    }
  } catch (error) {
    explain(error);
  }
  if (status) {
    const { day, days, now, timezone: timeZone } = status;
    const time = new Date(now).toLocaleTimeString([], { timeZone, timeStyle: "short" });
    element("standing").textContent = `Day ${day} of ${days}, ${time}. You are ${status.status}.`;
  }
  element("outbox").textContent = `Waiting to be sent: ${await client.waiting()}`;
}

function explain(error: unknown): void {
  if (!(error instanceof ServiceError)) throw error;
  if (error.code !== "no_answer") notify(error.detail);
}

function build({ design }: Status): void {
  element("point").append(...choicesIn(design).map(({ label }, at) => new Option(label, `${at}`)));
  element("fields").append(...reportFields(design));
  element("ask").hidden = false;
}

async function ask(client: Client): Promise<void> {
  if (!offline.checked) status = await client.status({ deadline: 1 }).catch(() => status);
  const choice = status && choicesIn(status.design)[Number(element("point").value)];
  if (!status || !choice) return;
  const result = await client.decide({
    timeOfDay: choice.timeOfDay,
    component: choice.component,
    // In UTC, so that the participant's time zone counts. The study's clock may stand still.
    at: new Date(Date.parse(status.now) + events++).toISOString(),
    report: reportIn(element("fields"), status.design),
    available: element("available").checked,
    deadline: 3,
    retry: !offline.checked,
  });
  Object.assign(element("screen"), { hidden: false, textContent: inWords(result) });
  if (result.kind === "send") await client.delivered(result.index, "shown");
  element("reward").hidden = result.kind === "no_decision" || status.design.name === "miwaves";
  element("outcomes").replaceChildren(...outcomeFields(choice.points));
  if (result.kind !== "no_decision") rewarded = result.index;
}

function inWords(result: Result): string {
  switch (result.kind) {
    case "send":
      return ["A message for you", result.message, ...Object.values(result.factors)]
        .filter(Boolean)
        .join(" · ");
    case "dont_send":
      return `No message (${result.reason.replaceAll("_", " ")}).`;
    case "no_decision":
      return `No decision, so no message (${result.detail}). The report is kept.`;
  }
}

async function sendOutcome(client: Client): Promise<void> {
  const { "": reward, ...outcomes } = valuesIn(element("outcomes")) as Record<string, number>;
  element("reward").hidden = true;
  await client.reward(rewarded, reward, outcomes);
}

try {
  const client = start();
  for (const [id, act] of Object.entries({ ask, reward: sendOutcome })) {
    element(id).addEventListener("submit", (event) => {
      event.preventDefault();
      void act(client).then(() => catchUp(client));
    });
  }
  offline.addEventListener("change", () => void catchUp(client));
  addEventListener("online", () => void catchUp(client));
  void catchUp(client);
} catch (error) {
  element("standing").textContent = `Open this page by a participant's link: ${String(error)}.`;
}
addEventListener("hashchange", () => {
  location.reload();
});
