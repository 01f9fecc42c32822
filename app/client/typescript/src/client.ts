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

export interface Point {
  /** An event has none. Give it its own `at`, so that asking twice is one point. */
  timeOfDay?: string;
  report?: Report;
  day?: number;
  component?: string;
  /** Text is sent as it is, and needs its offset. */
  at?: Date | string;
}

export interface Asking extends Point {
  available?: boolean;
  pointsLeft?: number;
  /** In seconds. Default: 10. */
  deadline?: number;
  retry?: boolean;
}

type Linked = "service" | "study" | "participant" | "token";

const PUSH_SECONDS = 5;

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

  /** From the text of an onboarding QR code. */
  static fromLink(link: string, options: Omit<Options, Linked>): Client {
    // React Native's URLSearchParams cannot read.
    const pairs = (link.split("#")[1] ?? "").split("&").map((pair) => pair.split("="));
    const part = (name: Linked): string => {
      const value = pairs.find(([key]) => key === name)?.[1];
      if (!value) throw new Error(`this is no onboarding link: it lacks ${name}`);
      return decodeURIComponent(value);
    };
    const who = { study: part("study"), participant: part("participant"), token: part("token") };
    return new Client({ ...options, ...who, service: part("service") });
  }

  /** Report, and learn within the deadline whether to show a message. */
  async decide(asking: Asking = {}): Promise<Result> {
    const { available = true, deadline = 10, retry = true } = asking;
    const [until, began, point] = [after(deadline), this.now(), this.named(asking)];
    const moment = new Date(asking.at ?? began);
    // Saved first: if no answer ever comes, the report still counts.
    const inFlight = began.getTime() + 1000 * deadline;
    const item = await this.remembered.use((memory) =>
      available
        ? memory.add("/reports", point, "unanswered", inFlight)
        : // A point that was decided ahead must learn of it, however late.
          memory.add("/decisions", { ...point, available }, "unavailable", inFlight),
    );
    await this.outbox.send(until - 500 * deadline, false); // so that its state sees the rewards
    let reply = new Reply(0, { detail: "its moment has passed" });
    if (!this.hasPassed(moment)) {
      const body = { ...point, available, points_left: asking.pointsLeft };
      reply = await this.wire.send("/decisions", body, until, retry);
      await this.outbox.heed("/decisions", reply);
    }
    const decision = (reply.isSuccess ? reply.body : reply.body.decision) as Decision | undefined;
    const isLate =
      this.hasPassed(moment) ||
      (!!decision && (performance.now() > until || this.wasDecidedLongAgo(decision, reply)));
    return this.remembered.use((m) => conclude(m, item, point, reply, decision, available, isLate));
  }

  /** Without a decision, as the closing report is. */
  report(point: Point): Promise<void> {
    return this.post("/reports", this.named(point));
  }

  reward(
    index: number,
    reward?: number | boolean,
    outcomes?: Record<string, number | boolean>,
  ): Promise<void> {
    return this.post(`/decisions/${index}/reward`, { reward, outcomes });
  }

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
    await this.outbox.send(after(PUSH_SECONDS), false);
  }

  /** Call it when the network is back. True if nothing is left that could be sent now. */
  async flush({ deadline = 30, retry = true } = {}): Promise<boolean> {
    const until = after(deadline);
    const isDone = await this.outbox.send(until, retry);
    // Some of what is held may have been cancelled.
    if (await this.remembered.use((m) => m.held.length)) await this.readStatus(until, retry && isDone);
    return isDone;
  }

  /** Hold the coming decisions, by default as many days as allowed. Gives their number. */
  async fetchAhead(asked: { days?: number; state?: Body; deadline?: number } = {}): Promise<number> {
    const { state, deadline = 10 } = asked;
    const until = after(deadline);
    await this.outbox.send(until - 500 * deadline, false);
    const allowed = (success(await this.readStatus(until)) as Status).design.ahead_days;
    const body = { days: asked.days ?? Math.max(allowed, 1), state };
    const reply = await this.wire.send("/decisions/ahead", body, until);
    await this.outbox.heed("/decisions/ahead", reply);
    const fetched = success(reply).decisions as Decision[];
    await this.remembered.use((memory) => {
      const isOlder = (one: Decision) => !fetched.some(({ index }) => index === one.index);
      memory.held = [...memory.held.filter(isOlder), ...fetched];
    });
    return fetched.length;
  }

  /** Where the participant stands, and the study's `design`. It throws a `ServiceError`. */
  async status({ deadline = 10 } = {}): Promise<Status> {
    return success(await this.readStatus(after(deadline))) as Status;
  }

  /** How many of the app's items are still to be sent. */
  waiting(): Promise<number> {
    return this.remembered.use((memory) => memory.waiting());
  }

  async setAside(): Promise<SetAside[]> {
    const found: SetAside[] = [];
    for (const entry of await this.remembered.use((memory) => memory.aside)) {
      found.push(...(isPage(entry) ? ((await this.remembered.read(entry)) as SetAside[]) : [entry]));
    }
    return found;
  }

  /** Put them back in the outbox, as after staff have undone a withdrawal. */
  restoreSetAside(): Promise<void> {
    return this.remembered.use((memory) => {
      memory.restoreAside();
    });
  }

  private named({ timeOfDay, day, component, at, report = {} }: Point): NamedPoint {
    const moment = at ?? (day ? undefined : this.now());
    const written = moment instanceof Date ? localTime(moment) : moment;
    return { time_of_day: timeOfDay, day, component, at: written, report };
  }

  private hasPassed(moment: Date): boolean {
    return this.now().getTime() - moment.getTime() > 1000 * this.maxDelay;
  }

  /** As when an app is reinstalled, or a second phone asks. */
  private wasDecidedLongAgo(decision: Decision, reply: Reply): boolean {
    if (decision.decided_ahead || reply.status === 201) return false;
    if (decision.at === null && reply.isSuccess && reply.tries > 1) return false; // our own
    return this.hasPassed(new Date(decision.at ?? decision.decided_at));
  }

  private async readStatus(until: number, retry = true): Promise<Reply> {
    const reply = await this.wire.send("/status", null, until, retry);
    await this.outbox.heed("/status", reply);
    if (reply.isSuccess) {
      await this.remembered.use((memory) => {
        const status = (memory.status = reply.body as Status);
        const coming = memory.held.filter((one) => one.day >= status.day - 1);
        memory.held = coming.filter((one) => !status.cancelled.includes(one.index));
      });
    }
    return reply;
  }
}

/** One change to the memory, so that a crash leaves the point either open or concluded. */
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
    memory.hear(reply.body as Decision);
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
  const without = { kind: "dont_send", index, decision } as const;
  if (!decision.action) return { ...without, reason: decision.unavailable_reason ?? "not_assigned" };
  if (memory.shown.includes(index)) return { ...without, reason: "already_shown" };
  if (isLate || !available) {
    // Otherwise the point becomes unavailable.
    if (available || reply.isRefusal) memory.add(deliveryPath(index), NOT_SHOWN, "not_shown");
    return { ...without, reason: isLate ? "late" : "requested" };
  }
  memory.markShown(index);
  const levels = Object.entries(decision.factors).map(([name, own]) => [name, own.level] as const);
  return { kind: "send", index, message, factors: Object.fromEntries(levels), decision };
}

function success(reply: Reply): Body {
  if (!reply.isSuccess) throw new ServiceError(reply.code, reply.detail);
  return reply.body;
}

function after(seconds: number): number {
  return performance.now() + 1000 * seconds;
}

/** Without the detail, which may quote a participant's data. */
function warn(notice: Notice): void {
  console.warn(`reBandit: ${notice.path}: ${notice.code}; pass onNotice to see the detail`);
}
