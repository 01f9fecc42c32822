/**
 * Keep a participant's memory in a storage.
 *
 * It is one document, so that each change is whole. When that grows, runs of its outbox and of what
 * was set aside move to pages, which are documents of their own that never change. So each change
 * costs the same however much is waiting, and no document nears the 2 MB that Android can read.
 */

import { isPage, Memory, type Item, type Page } from "./memory.js";
import type { SetAside } from "./results.js";
import { update, type Storage } from "./storage.js";

type Entry = Item | SetAside;

const PAGE_ITEMS = 50;
const PAGE_CHARACTERS = 100_000;
/** So many pages' worth stays in the main document before any of it is moved. */
const PAGES_INLINE = 3;

/** A participant's `Memory` in a storage. */
export class Remembered {
  private isCrowded = false;

  constructor(
    private readonly storage: Storage,
    private readonly key: string,
    private readonly clock: () => number,
  ) {}

  /** Run `use` on the stored memory, save what it changed, and then resolve to its result. */
  async use<T>(use: (memory: Memory) => T): Promise<T> {
    let result!: T;
    await update(this.storage, this.key, (text) => {
      const memory = Object.assign(new Memory(), JSON.parse(text ?? "{}") as Partial<Memory>);
      result = use(memory);
      const written = JSON.stringify(memory, finiteOnly);
      this.isCrowded = isCrowded(memory, written.length);
      return written;
    });
    return result;
  }

  /**
   * Move items out to pages, if the main document has grown too large.
   * Each page is written before the document names it, so a crash loses nothing.
   */
  async makeRoom(): Promise<void> {
    if (!this.isCrowded) return;
    const pages = await this.use((memory) => {
      const all = [...runs(memory.outbox, this.clock()), ...runs(memory.aside, this.clock())];
      return new Map(all.map((run) => [++memory.lastId, run]));
    });
    for (const [number, items] of pages) await this.write(number, JSON.stringify(items));
    for (const number of await this.use((memory) => moveToPages(memory, pages))) {
      await this.write(number, "");
    }
  }

  /** Return a page's items; none if another call or tab has taken the page back meanwhile. */
  async read({ page }: Page): Promise<Entry[]> {
    const text = await this.storage.getItem(`${this.key}#${page}`);
    return text ? (JSON.parse(text) as Entry[]) : [];
  }

  /** Put a page of the outbox back into the document, to be sent. */
  async takeBack(page: Page): Promise<void> {
    const items = await this.read(page);
    await this.use((memory) => {
      memory.replacePage(page, items);
    });
    await this.write(page.page, "");
  }

  /** Store the text of the page with this number. An empty text deletes the page. */
  private write(number: number, text: string): Promise<void> {
    return update(this.storage, `${this.key}#${number}`, () => text);
  }
}

/** Whether the main document, which is so many characters long, should move items to pages. */
function isCrowded(memory: Memory, characters: number): boolean {
  const items = [...memory.outbox, ...memory.aside].filter((entry) => !isPage(entry));
  const mostCharacters = PAGES_INLINE * PAGE_CHARACTERS;
  const isLong = characters > mostCharacters && JSON.stringify(items).length > mostCharacters;
  return isLong || items.length > PAGES_INLINE * PAGE_ITEMS;
}

/** Return runs of neighbouring items that fit a page, and are either all due or all not yet. */
function runs(entries: (Entry | Page)[], now: number): Entry[][] {
  const allRuns: Entry[][] = [];
  let run: Entry[] | undefined;
  let characters = 0;
  let runIsDue = true;
  for (const entry of entries) {
    const isDue = notBefore(entry) <= now;
    const isInFlight = !isDue && "role" in entry && entry.role !== "not_shown"; // `decide` needs it
    if (isPage(entry) || isInFlight) {
      run = undefined;
      continue;
    }
    if (!run || isDue !== runIsDue || run.length === PAGE_ITEMS || characters > PAGE_CHARACTERS) {
      run = [];
      allRuns.push(run);
      characters = 0;
      runIsDue = isDue;
    }
    run.push(entry);
    characters += JSON.stringify(entry).length;
  }
  return allRuns;
}

/**
 * Replace each run of items in the memory by its page's placeholder.
 * Return the numbers of the pages that are of no use, since another call has changed their items.
 */
function moveToPages(memory: Memory, pages: Map<number, Entry[]>): number[] {
  const unused = [];
  for (const [page, items] of pages) {
    const isOutbox = items.some((item) => "id" in item);
    const entries: (Entry | Page)[] = isOutbox ? memory.outbox : memory.aside;
    const firstItem = JSON.stringify(items[0]);
    const first = entries.findIndex((entry) => JSON.stringify(entry) === firstItem);
    const stillThere = first < 0 ? [] : entries.slice(first, first + items.length);
    if (JSON.stringify(stillThere) === JSON.stringify(items)) {
      const count = items.filter((item) => !("role" in item && item.role === "not_shown")).length;
      const due = Math.max(...items.map(notBefore));
      entries.splice(first, items.length, { page, count, notBefore: due });
    } else {
      unused.push(page);
    }
  }
  return unused;
}

/** Return when an entry is due. One that was set aside is due at once. */
function notBefore(entry: Entry | Page): number {
  return "notBefore" in entry ? entry.notBefore : 0;
}

/** A replacer for `JSON.stringify` that refuses NaN and infinities, which would become null. */
function finiteOnly(name: string, value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) {
    throw new RangeError(`${name}: must be a finite number`);
  }
  return value;
}
