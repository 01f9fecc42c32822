/** All that a client remembers of one participant: one document, so that each change is whole. */

import type { Body, Decision, SetAside, Status } from "./results.js";

/** `localStorage` and React Native's `AsyncStorage` fit. `setItem` must be all or nothing. */
export interface Storage {
  getItem(key: string): string | null | Promise<string | null>;
  setItem(key: string, value: string): void | Promise<void>;
}

export interface Item {
  id: number;
  path: string;
  body: Body;
  /** Milliseconds since 1970, on the client's clock. */
  notBefore: number;
  /**
   * unanswered: the report of a request that may have been decided without our hearing of it.
   * not_shown: the delivery that follows it. unavailable: a request with `available: false`,
   * which becomes a report if it is too late for a decision.
   */
  role: "plain" | "unanswered" | "not_shown" | "unavailable";
}

export interface NamedPoint extends Body {
  time_of_day?: string;
  day?: number;
  component?: string;
  at?: string;
}

const SHOWN_KEPT = 2000;
const STOPS: unknown[] = ["paused", "withdrawn", "ended", "study_paused", "study_closed"];
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

export class Memory {
  outbox: Item[] = [];
  aside: SetAside[] = [];
  /** The points whose message the app was given. */
  shown: number[] = [];
  /** Decided ahead. */
  held: Decision[] = [];
  /** The last that was read. */
  status: Status | null = null;
  lastId = 0;

  add(path: string, body: Body, role: Item["role"] = "plain", notBefore = 0): number {
    this.outbox.push({ id: ++this.lastId, path, body, notBefore, role });
    return this.lastId;
  }

  find(id: number): Item | undefined {
    return this.outbox.find((item) => item.id === id);
  }

  remove(id: number): void {
    this.outbox = this.outbox.filter((item) => item.id !== id);
  }

  setAside(item: Item, code: SetAside["code"], detail: string): void {
    this.remove(item.id);
    this.aside.push({ path: item.path, body: item.body, code, detail });
  }

  /** Bring what is held up to date with the service's answer for one point. */
  hear(decision: Decision): void {
    if (tellsOfAStop(decision)) this.held = [];
    const standing = this.held.filter((held) => !decision.cancels?.includes(held.index));
    this.held = standing.map((held) => (held.index === decision.index ? decision : held));
  }

  markShown(index: number): void {
    this.shown = [...this.shown, index].slice(-SHOWN_KEPT);
    const path = deliveryPath(index);
    this.outbox = this.outbox.filter((item) => item.role !== "not_shown" || item.path !== path);
  }

  heldFor(point: NamedPoint): Decision | undefined {
    if (!this.held.length || !this.status) return undefined;
    const day = point.day ?? dayOf(point.at ?? "", this.status);
    const found = this.held.filter(
      (one) =>
        one.day === day &&
        one.time_of_day === point.time_of_day &&
        (point.component ?? one.component) === one.component,
    );
    return found.length === 1 ? found[0] : undefined;
  }
}

/** What `use` changes is saved before the promise resolves. */
export type Remembered = <T>(use: (memory: Memory) => T) => Promise<T>;

let lastChange: Promise<unknown> = Promise.resolve();

export function rememberedIn(storage: Storage, key: string): Remembered {
  async function change<T>(use: (memory: Memory) => T): Promise<T> {
    const before = await storage.getItem(key);
    const memory = Object.assign(new Memory(), JSON.parse(before ?? "{}") as Partial<Memory>);
    const result = use(memory);
    const after = JSON.stringify(memory, finiteOnly);
    if (after !== before) await storage.setItem(key, after);
    return result;
  }

  // One change at a time: within this program and, where there are Web Locks, among tabs too.
  const locks = (globalThis as { navigator?: { locks?: LockManager } }).navigator?.locks;
  return <T>(use: (memory: Memory) => T) => {
    const done = lastChange.then(async () =>
      locks ? await locks.request(key, () => change(use)) : await change(use),
    );
    lastChange = done.catch(() => undefined);
    return done;
  };
}

export function deliveryPath(index: number): string {
  return `/decisions/${index}/delivery`;
}

/** With the device's offset, which `toISOString` would drop. */
export function localTime(moment: Date): string {
  const minutes = -moment.getTimezoneOffset();
  const wall = new Date(moment.getTime() + minutes * MINUTE).toISOString().slice(0, -1);
  const offset = new Date(Math.abs(minutes) * MINUTE).toISOString().slice(11, 16);
  return `${wall}${minutes < 0 ? "-" : "+"}${offset}`;
}

function tellsOfAStop({ unavailable_reason: reason, cancelled_by: cause }: Decision): boolean {
  // A limit or a move may have cancelled this point alone.
  return reason === "cancelled" ? !cause || STOPS.includes(cause) : STOPS.includes(reason);
}

/** As the service works it out. */
function dayOf(at: string, status: Status): number {
  const isUtc = /(Z|[+-]00:00)$/.test(at);
  // Swedish dates are written as in ISO 8601.
  const wall = isUtc ? new Date(at).toLocaleString("sv-SE", { timeZone: status.timezone }) : at;
  const hasBegun = wall.slice(11, 16) >= status.design.day_starts_at;
  return (Date.parse(wall.slice(0, 10)) - Date.parse(status.start_date)) / DAY + Number(hasBegun);
}

function finiteOnly(name: string, value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) {
    throw new RangeError(`${name}: must be a finite number`);
  }
  return value;
}
