/** A whole app on the client: the console's phone page. Import from "rebandit-client" in yours. */

import { Client, IndexedDbStorage, ServiceError, type Result, type Status } from "../src/index.js";
import { choicesIn, outcomeFields, reportFields, reportIn, valuesIn } from "./fields.js";
import { Rehearsal } from "./rehearsal.js";

const element = (id: string) => document.getElementById(id) as HTMLInputElement;
const offline = element("offline");
let status: Status | undefined;
let rewardIndex = 0; // the point that the next outcome belongs to

/** Add a line to the top of the page's notices. */
function notify(words: string): void {
  if (element("notices").firstChild?.textContent === words) return;
  element("notices").prepend(Object.assign(document.createElement("li"), { textContent: words }));
}

/** Make the client from the participant's link, which is this page's address. */
function createClient(rehearsal: Rehearsal): Client {
  return Client.fromLink(location.href, {
    storage: new IndexedDbStorage(),
    onNotice: ({ code, detail }) => {
      notify(code === "note" ? detail : `Set aside: ${detail}`);
    },
    // These two are only for a rehearsal, which has its own clock and a switch for the network.
    now: rehearsal.now,
    fetch: rehearsal.fetch,
  });
}

/** Read the status, send what waits and fetch ahead, when the app opens or the network is back. */
async function catchUp(client: Client, rehearsal: Rehearsal): Promise<void> {
  try {
    await rehearsal.readClock();
    if (rehearsal.isOnline) {
      const latest = await client.status({ deadline: 3 });
      if (!status) buildForm(latest);
      status = latest;
      await client.flush();
      if (status.design.ahead_days) await client.fetchAhead().catch(showError);
    }
  } catch (error) {
    showError(error);
  }
  if (status && rehearsal.reading) {
    const { day, days, now, timezone: timeZone } = rehearsal.reading;
    const time = new Date(now).toLocaleTimeString([], { timeZone, timeStyle: "short" });
    const standing = status.opted_out ? "You have opted out" : `You are ${status.status}`;
    element("standing").textContent = `Day ${day} of ${days}, ${time}. ${standing}.`;
  }
  element("outbox").textContent = `Waiting to be sent: ${await client.waiting()}`;
}

/** Show the service's refusal, ignore a lack of answer, and throw any other error. */
function showError(error: unknown): void {
  if (!(error instanceof ServiceError)) throw error;
  if (error.code !== "no_answer") notify(error.detail);
}

/** Fill in the page's form from the study's design. */
function buildForm({ design }: Status): void {
  element("point").append(...choicesIn(design).map(({ label }, at) => new Option(label, `${at}`)));
  element("fields").append(...reportFields(design));
  element("ask").hidden = false;
}

/** Ask for a decision with what the form holds, and show the result. */
async function ask(client: Client, rehearsal: Rehearsal): Promise<void> {
  const choice = status && choicesIn(status.design)[Number(element("point").value)];
  if (!status || !choice) return;
  const result = await client.decide({
    timeOfDay: choice.timeOfDay,
    component: choice.component,
    at: await rehearsal.newMoment(),
    report: reportIn(element("fields"), status.design),
    available: element("available").checked,
    deadline: 3,
    retry: rehearsal.isOnline,
  });
  Object.assign(element("screen"), { hidden: false, textContent: describeResult(result) });
  if (result.kind === "send") await client.delivered(result.index, "shown");
  element("reward").hidden = result.kind === "no_decision" || status.design.name === "miwaves";
  element("outcomes").replaceChildren(...outcomeFields(choice.points));
  if (result.kind !== "no_decision") rewardIndex = result.index;
}

function describeResult(result: Result): string {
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

/** Send the reward and the outcomes that the form holds, for the last decided point. */
async function sendOutcome(client: Client): Promise<void> {
  const { "": reward, ...outcomes } = valuesIn(element("outcomes")) as Record<string, number>;
  if (reward === undefined && !Object.keys(outcomes).length) {
    notify("Nothing was sent: fill in a value first.");
    return;
  }
  element("reward").hidden = true;
  await client.reward(rewardIndex, reward, outcomes);
}

/** Do the work with the page's buttons disabled, so that a second press does not repeat it. */
async function withButtonsDisabled(work: () => Promise<void>): Promise<void> {
  const buttons = [...document.querySelectorAll("button")];
  for (const button of buttons) button.disabled = true;
  try {
    await work();
  } finally {
    for (const button of buttons) button.disabled = false;
  }
}

try {
  const rehearsal = new Rehearsal(location.href, () => offline.checked);
  const client = createClient(rehearsal);
  const refresh = () => void catchUp(client, rehearsal);
  for (const [id, act] of Object.entries({ ask, reward: sendOutcome })) {
    element(id).addEventListener("submit", (event) => {
      event.preventDefault();
      void withButtonsDisabled(async () => {
        await rehearsal.readClock().catch(showError);
        await act(client, rehearsal);
      }).then(refresh);
    });
  }
  // The work can be over before a double click's second half.
  addEventListener("click", (event) => {
    if (event.target instanceof HTMLButtonElement && event.detail > 1) event.preventDefault();
  });
  offline.addEventListener("change", refresh);
  addEventListener("online", refresh);
  refresh();
} catch (error) {
  element("standing").textContent = `Open this page by a participant's link: ${String(error)}.`;
}
addEventListener("hashchange", () => {
  location.reload();
});
