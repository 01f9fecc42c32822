/** One participant's client. All its times are in seconds, as the Python client's are. */

import { deliveryPath, isPage, localTime, type Memory, type NamedPoint } from "./memory.js";
import { NOT_SHOWN, Outbox } from "./outbox.js";
import { Remembered } from "./remembered.js";
import {
  ServiceError,
  type Body,
  type Decision,
  type Notice,
  type Report,
  type Result,
  type SetAside,
  type Status,
} from "./results.js";
import type { Storage } from "./storage.js";
import { Reply, Wire } from "./wire.js";

/** What a client is made from. */
export interface Options {
  service: string;
  study: string;
  participant: string;
  token: string;
  storage: Storage;
  onNotice?: (notice: Notice) => void;
  /** After so many seconds, a message is too late. Default: 900. */
  maxDelay?: number;
  now?: () => Date;
  fetch?: typeof fetch;
}

/** A decision point, and the app's report for it. */
export interface Point {
  /** An event has no time of day. Give it its own `at`, so that asking twice is one point. */
  timeOfDay?: string;
  report?: Report;
  day?: number;
  component?: string;
  /** Text is sent as it is, and needs its offset. */
  at?: Date | string;
}

/** A request for a decision. */
export interface Asking extends Point {
  available?: boolean;
  pointsLeft?: number;
  /** How many seconds to wait for the decision. Default: 10. */
  deadline?: number;
  retry?: boolean;
}

/** The options that an onboarding link holds. */
type Linked = "service" | "study" | "participant" | "token";

/** How long `post` tries to send what is waiting. */
const PUSH_SECONDS = 5;
const CHECK_SECONDS = 2; // the most that a message waits while the held decisions are checked

/** One participant's connection to the service, which keeps what it cannot send yet. */
export class Client {
  private readonly wire: Wire;
  private readonly remembered: Remembered;
  private readonly outbox: Outbox;
  private readonly now: () => Date;
  private readonly maxDelay: number;

  constructor(options: Options) {
    const { service, study, participant, token, storage, onNotice = warn } = options;
    const path = `/v1/studies/${encodeURIComponent(study)}/participants/${encodeURIComponent(participant)}`;
    const request = options.fetch ?? fetch;
    this.now = options.now ?? (() => new Date());
    this.maxDelay = options.maxDelay ?? 900;
    const url = service.replace(/\/+$/, "") + path;
    this.wire = new Wire(url, participant, token, (...all) => request(...all), this.now);
    const clock = () => this.now().getTime();
    this.remembered = new Remembered(storage, `rebandit:${study}/${participant}`, clock);
    this.outbox = new Outbox(this.wire, this.remembered, clock, onNotice);
  }

  /** Make a client from the link in an onboarding QR code. */
  static fromLink(link: string, options: Omit<Options, Linked>): Client {
    // React Native's URLSearchParams cannot read values, so the link is split by hand.
    const pairs = (link.split("#")[1] ?? "").split("&").map((pair) => pair.split("="));
    const part = (name: Linked): string => {
      const value = pairs.find(([key]) => key === name)?.[1];
      if (!value) throw new Error(`this is no onboarding link: it lacks ${name}`);
      return decodeURIComponent(value);
    };
    const who = { study: part("study"), participant: part("participant"), token: part("token") };
    return new Client({ ...options, ...who, service: part("service") });
  }

  /** Report a point's state, and learn within the deadline whether to show a message. */
  async decide(asking: Asking = {}): Promise<Result> {
    const { available = true, deadline = 10, retry = true } = asking;
    const until = deadlineAfter(deadline);
    const began = this.now();
    const point = this.pointBody(asking);
    const moment = new Date(asking.at ?? began);
    // Saved first: if no answer ever comes, the report still counts.
    const inFlightUntil = began.getTime() + 1000 * deadline;
    const itemId = await this.remembered.use((memory) =>
      available
        ? memory.add("/reports", point, "unanswered", inFlightUntil)
        : // A point that was decided ahead must learn that it is unavailable, however late.
          memory.add("/decisions", { ...point, available }, "unavailable", inFlightUntil),
    );
    await this.outbox.send(until - 500 * deadline, false); // the state depends on earlier rewards
    let reply = new Reply(0, { detail: "its moment has passed" });
    if (!this.isTooLate(moment)) {
      const body = { ...point, available, points_left: asking.pointsLeft };
      reply = await this.wire.send("/decisions", body, until, retry);
      await this.outbox.actOnReply("/decisions", reply);
    }
    const decision = (reply.isSuccess ? reply.body : reply.body.decision) as Decision | undefined;
    const isLate =
      this.isTooLate(moment) ||
      (!!decision && (performance.now() > until || this.wasDecidedLongAgo(decision, reply)));
    const result = await this.remembered.use((memory) =>
      conclude(memory, itemId, point, reply, decision, available, isLate),
    );
    if (reply.isSuccess || reply.isRefusal) {
      await this.dropCancelled(Math.min(until, deadlineAfter(CHECK_SECONDS)), false);
    }
    return result;
  }

  /** Send a report that asks for no decision, such as the closing report. */
  report(point: Point): Promise<void> {
    return this.post("/reports", this.pointBody(point));
  }

  /** Send the reward and any further outcomes of the decision point `index`. */
  reward(
    index: number,
    reward?: number | boolean,
    outcomes?: Record<string, number | boolean>,
  ): Promise<void> {
    return this.post(`/decisions/${index}/reward`, { reward, outcomes });
  }

  /** Tell the service what became of the message of the decision point `index`. */
  delivered(
    index: number,
    status: "shown" | "opened" | "failed" = "shown",
    detail?: string,
  ): Promise<void> {
    return this.post(deliveryPath(index), { status, occurred_at: localTime(this.now()), detail });
  }

  /** Save a request that is safe to repeat, such as to `/amend`, and try once to send it. */
  async post(path: string, body: Body): Promise<void> {
    await this.remembered.use((memory) => memory.add(path, body));
    const until = deadlineAfter(PUSH_SECONDS);
    await this.outbox.send(until, false);
    await this.dropCancelled(until, false);
  }

  /** Send what is waiting, as when the network is back. True if nothing more could be sent now. */
  async flush({ deadline = 30, retry = true } = {}): Promise<boolean> {
    const until = deadlineAfter(deadline);
    const isDone = await this.outbox.send(until, retry);
    await this.dropCancelled(until, retry && isDone);
    return isDone;
  }

  /** Ask which held decisions were cancelled, so that any contact brings word of a stop. */
  private async dropCancelled(until: number, retry: boolean): Promise<void> {
    const heldCount = await this.remembered.use((memory) => memory.held.length);
    if (heldCount) await this.readStatus(until, retry);
  }

  /** Keep the coming decisions, by default as many days as allowed, and return their number. */
  async fetchAhead(
    options: { days?: number; state?: Body; deadline?: number } = {},
  ): Promise<number> {
    const { state, deadline = 10 } = options;
    const until = deadlineAfter(deadline);
    await this.outbox.send(until - 500 * deadline, false);
    const allowedDays = (bodyOrThrow(await this.readStatus(until)) as Status).design.ahead_days;
    const body = { days: options.days ?? Math.max(allowedDays, 1), state };
    const reply = await this.wire.send("/decisions/ahead", body, until);
    await this.outbox.actOnReply("/decisions/ahead", reply);
    const fetched = bodyOrThrow(reply).decisions as Decision[];
    await this.remembered.use((memory) => {
      const isOlder = (held: Decision) => !fetched.some(({ index }) => index === held.index);
      memory.held = [...memory.held.filter(isOlder), ...fetched];
    });
    return fetched.length;
  }

  /** Fetch where the participant stands, and the study's `design`; or throw a `ServiceError`. */
  async status({ deadline = 10 } = {}): Promise<Status> {
    return bodyOrThrow(await this.readStatus(deadlineAfter(deadline))) as Status;
  }

  /** Return how many of the app's items are still to be sent. */
  waiting(): Promise<number> {
    return this.remembered.use((memory) => memory.waiting());
  }

  /** Return the items that the service refused for good. */
  async setAside(): Promise<SetAside[]> {
    const items: SetAside[] = [];
    for (const entry of await this.remembered.use((memory) => memory.aside)) {
      if (isPage(entry)) items.push(...((await this.remembered.read(entry)) as SetAside[]));
      else items.push(entry);
    }
    return items;
  }

  /** Put the set-aside items back in the outbox, as after staff have undone a withdrawal. */
  restoreSetAside(): Promise<void> {
    return this.remembered.use((memory) => {
      memory.restoreAside();
    });
  }

  /** Return the request body that names a point. With neither `day` nor `at`, it is now. */
  private pointBody({ timeOfDay, day, component, at, report = {} }: Point): NamedPoint {
    const moment = at ?? (day ? undefined : this.now());
    const written = moment instanceof Date ? localTime(moment) : moment;
    return { time_of_day: timeOfDay, day, component, at: written, report };
  }

  /** Whether more than `maxDelay` seconds have passed since this moment. */
  private isTooLate(moment: Date): boolean {
    return this.now().getTime() - moment.getTime() > 1000 * this.maxDelay;
  }

  /** Whether the reply repeats a decision too old to show, as to a reinstalled or second app. */
  private wasDecidedLongAgo(decision: Decision, reply: Reply): boolean {
    if (decision.decided_ahead || reply.status === 201) return false;
    // The answer to our own earlier attempt was lost.
    if (decision.at === null && reply.isSuccess && reply.tries > 1) return false;
    return this.isTooLate(new Date(decision.at ?? decision.decided_at));
  }

  /** Fetch and remember the status, and drop held decisions that are past or cancelled. */
  private async readStatus(until: number, retry = true): Promise<Reply> {
    const reply = await this.wire.send("/status", null, until, retry);
    await this.outbox.actOnReply("/status", reply);
    if (reply.isSuccess) {
      await this.remembered.use((memory) => {
        const status = reply.body as Status;
        memory.status = status;
        const coming = memory.held.filter((held) => held.day >= status.day - 1);
        memory.held = coming.filter((held) => !status.cancelled.includes(held.index));
      });
    }
    return reply;
  }
}

/**
 * Record how a request for a decision ended, and return what the app should do.
 * It is one change to the memory, so that a crash leaves the point either open or concluded.
 */
function conclude(
  memory: Memory,
  itemId: number,
  point: NamedPoint,
  reply: Reply,
  answered: Decision | undefined,
  available: boolean,
  isLate: boolean,
): Result {
  const decision = answered ?? (reply.isRefusal ? undefined : memory.heldFor(point));
  const item = memory.find(itemId);
  if (reply.isSuccess) {
    memory.remove(itemId);
    memory.updateHeld(reply.body as Decision);
  } else if (item && reply.code === "wrong_clock") {
    memory.setAside(item, reply.code, reply.detail); // later, it would pass for an upload
  } else if (item) {
    item.notBefore = 0;
    if (decision) {
      item.role = available ? "plain" : "unavailable";
      item.body.day = decision.day; // so that the service cannot take it for another day's
    }
  }
  if (!decision) {
    return { kind: "no_decision", reason: isLate ? "late" : reply.code, detail: reply.detail };
  }
  const { index, message } = decision;
  const dontSend = { kind: "dont_send", index, decision } as const;
  if (!decision.action) {
    return { ...dontSend, reason: decision.unavailable_reason ?? "not_assigned" };
  }
  if (memory.shown.includes(index)) return { ...dontSend, reason: "already_shown" };
  if (isLate || !available) {
    // Otherwise the point becomes unavailable.
    if (available || reply.isRefusal) memory.add(deliveryPath(index), NOT_SHOWN, "not_shown");
    return { ...dontSend, reason: isLate ? "late" : "requested" };
  }
  memory.markShown(index);
  const levels = Object.entries(decision.factors).map(
    ([name, { level }]) => [name, level] as const,
  );
  return { kind: "send", index, message, factors: Object.fromEntries(levels), decision };
}

/** Return a successful reply's body, and throw a `ServiceError` for any other. */
function bodyOrThrow(reply: Reply): Body {
  if (!reply.isSuccess) throw new ServiceError(reply.code, reply.detail);
  return reply.body;
}

/** Return the time of `performance.now` that is so many seconds from now. */
function deadlineAfter(seconds: number): number {
  return performance.now() + 1000 * seconds;
}

/** Log a notice without its detail, which may quote a participant's data. */
function warn(notice: Notice): void {
  console.warn(`reBandit: ${notice.path}: ${notice.code}; pass onNotice to see the detail`);
}
