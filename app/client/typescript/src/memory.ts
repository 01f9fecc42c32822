/** All that a client remembers of one participant. */

import type { Body, Decision, SetAside, Status } from "./results.js";

/** A request that waits in the outbox. */
export interface Item {
  id: number;
  path: string;
  body: Body;
  /** Milliseconds since 1970, on the client's clock. */
  notBefore: number;
  /**
   * unanswered: the report of a request that may have been decided without our hearing of it.
   * not_shown: a delivery which says that the point's message was not shown.
   * unavailable: a request with `available: false`; a report, if it is too late for a decision.
   */
  role: "plain" | "unanswered" | "not_shown" | "unavailable";
}

/** A placeholder for a run of items that are kept in a document of their own. */
export interface Page {
  page: number;
  /** How many of its items are the app's own. */
  count: number;
  /** When the last of its items is due. */
  notBefore: number;
}

/** A request body that names a decision point. */
export interface NamedPoint extends Body {
  time_of_day?: string;
  day?: number;
  component?: string;
  at?: string;
}

const SHOWN_KEPT = 2000;
const STOPS: unknown[] = [
  "paused",
  "opted_out",
  "withdrawn",
  "ended",
  "study_paused",
  "study_closed",
];
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

/** A client's outbox, and what it knows of decisions. The fields are stored as JSON. */
export class Memory {
  outbox: (Item | Page)[] = [];
  aside: (SetAside | Page)[] = [];
  /** The points whose message the app was given. */
  shown: number[] = [];
  /** The decisions that were fetched ahead. */
  held: Decision[] = [];
  /** The participant's status, as last read. */
  status: Status | null = null;
  lastId = 0;

  /** Return the outbox's items, without those that are in pages. */
  items(): Item[] {
    return this.outbox.filter((entry): entry is Item => !isPage(entry));
  }

  /** Return how many of the app's own items are in the outbox, those in pages included. */
  waiting(): number {
    const inPages = this.outbox.filter(isPage).reduce((sum, { count }) => sum + count, 0);
    return inPages + this.items().filter((item) => item.role !== "not_shown").length;
  }

  /** Append a request to the outbox, and return its id. */
  add(path: string, body: Body, role: Item["role"] = "plain", notBefore = 0): number {
    this.outbox.push({ id: ++this.lastId, path, body, notBefore, role });
    return this.lastId;
  }

  find(id: number): Item | undefined {
    return this.items().find((item) => item.id === id);
  }

  remove(id: number): void {
    this.outbox = this.outbox.filter((entry) => isPage(entry) || entry.id !== id);
  }

  /** Return the outbox's first item or page that is due, except the ids `passedOver`. */
  firstDue(now: number, passedOver: Set<number>): Item | Page | undefined {
    return this.outbox.find(
      (entry) => entry.notBefore <= now && (isPage(entry) || !passedOver.has(entry.id)),
    );
  }

  /** Put a page's entries in its place in the outbox. Set-aside entries get an id and a role. */
  replacePage({ page }: Page, entries: (Item | SetAside)[]): void {
    const place = this.outbox.findIndex((entry) => isPage(entry) && entry.page === page);
    if (place < 0) return; // another call was quicker
    const shown = new Set(this.shown.map(deliveryPath));
    const items = entries.map((entry): Item => {
      if ("id" in entry) return entry;
      return { id: ++this.lastId, path: entry.path, body: entry.body, notBefore: 0, role: "plain" };
    });
    const stillTrue = items.filter(({ role, path }) => role !== "not_shown" || !shown.has(path));
    this.outbox.splice(place, 1, ...stillTrue);
  }

  /** Move everything that was set aside to the end of the outbox. */
  restoreAside(): void {
    for (const entry of this.aside.splice(0)) {
      if (isPage(entry)) this.outbox.push(entry);
      else this.add(entry.path, entry.body);
    }
  }

  /** Move an item out of the outbox, and keep it with the service's reason for refusing it. */
  setAside(item: Item, code: SetAside["code"], detail: string): void {
    this.remove(item.id);
    this.aside.push({ path: item.path, body: item.body, code, detail });
  }

  /** Bring the held decisions up to date with the service's answer for one point. */
  updateHeld(decision: Decision): void {
    if (tellsOfAStop(decision)) this.held = [];
    const standing = this.held.filter((held) => !decision.cancels?.includes(held.index));
    this.held = standing.map((held) => (held.index === decision.index ? decision : held));
  }

  /** Record that the app got this point's message, and drop any delivery that denies it. */
  markShown(index: number): void {
    this.shown = [...this.shown, index].slice(-SHOWN_KEPT);
    for (const { id, role, path } of this.items()) {
      if (role === "not_shown" && path === deliveryPath(index)) this.remove(id);
    }
  }

  /** Return the held decision for the point that a request names, if exactly one fits. */
  heldFor(point: NamedPoint): Decision | undefined {
    if (!this.held.length || !this.status) return undefined;
    const day = point.day ?? dayOf(point.at ?? "", this.status);
    const matches = this.held.filter(
      (held) =>
        held.day === day &&
        held.time_of_day === point.time_of_day &&
        (point.component ?? held.component) === held.component,
    );
    return matches.length === 1 ? matches[0] : undefined;
  }
}

export function isPage(entry: object): entry is Page {
  return "page" in entry;
}

export function deliveryPath(index: number): string {
  return `/decisions/${index}/delivery`;
}

/** Write a moment in ISO 8601 with the device's offset, which `toISOString` would drop. */
export function localTime(moment: Date): string {
  const minutes = -moment.getTimezoneOffset();
  const wall = new Date(moment.getTime() + minutes * MINUTE).toISOString().slice(0, -1);
  const offset = new Date(Math.abs(minutes) * MINUTE).toISOString().slice(11, 16);
  return `${wall}${minutes < 0 ? "-" : "+"}${offset}`;
}

/** Whether the decision shows that all messages have stopped, as by a pause or withdrawal. */
function tellsOfAStop({ unavailable_reason: reason, cancelled_by: cause }: Decision): boolean {
  // A limit or a move may have cancelled this point alone.
  return reason === "cancelled" ? !cause || STOPS.includes(cause) : STOPS.includes(reason);
}

/** Return the participant's study day at this instant, as the service works it out. */
function dayOf(at: string, status: Status): number {
  const isUtc = /(Z|[+-]00:00)$/.test(at);
  // Swedish dates are written as in ISO 8601.
  const wall = isUtc ? new Date(at).toLocaleString("sv-SE", { timeZone: status.timezone }) : at;
  const hasBegun = wall.slice(11, 16) >= status.design.day_starts_at;
  return (Date.parse(wall.slice(0, 10)) - Date.parse(status.start_date)) / DAY + Number(hasBegun);
}
