import { isPage, Memory } from "./memory.js";
import { update } from "./storage.js";
const PAGE_ITEMS = 50;
const PAGE_CHARACTERS = 100000;
const PAGES_INLINE = 3;
export class Remembered {
    constructor(storage, key, clock) {
        this.storage = storage;
        this.key = key;
        this.clock = clock;
        this.isCrowded = false;
    }
    async use(use) {
        let result;
        await update(this.storage, this.key, (text) => {
            const memory = Object.assign(new Memory(), JSON.parse(text ?? "{}"));
            result = use(memory);
            const written = JSON.stringify(memory, finiteOnly);
            this.isCrowded = isCrowded(memory, written.length);
            return written;
        });
        return result;
    }
    async makeRoom() {
        if (!this.isCrowded)
            return;
        const pages = await this.use((memory) => {
            const all = [...runs(memory.outbox, this.clock()), ...runs(memory.aside, this.clock())];
            return new Map(all.map((run) => [++memory.lastId, run]));
        });
        for (const [number, items] of pages)
            await this.write(number, JSON.stringify(items));
        for (const number of await this.use((memory) => moveToPages(memory, pages))) {
            await this.write(number, "");
        }
    }
    async read({ page }) {
        const text = await this.storage.getItem(`${this.key}#${page}`);
        return text ? JSON.parse(text) : [];
    }
    async takeBack(page) {
        const items = await this.read(page);
        await this.use((memory) => {
            memory.replacePage(page, items);
        });
        await this.write(page.page, "");
    }
    write(number, text) {
        return update(this.storage, `${this.key}#${number}`, () => text);
    }
}
function isCrowded(memory, characters) {
    const items = [...memory.outbox, ...memory.aside].filter((entry) => !isPage(entry));
    const mostCharacters = PAGES_INLINE * PAGE_CHARACTERS;
    const isLong = characters > mostCharacters && JSON.stringify(items).length > mostCharacters;
    return isLong || items.length > PAGES_INLINE * PAGE_ITEMS;
}
function runs(entries, now) {
    const allRuns = [];
    let run;
    let characters = 0;
    let runIsDue = true;
    for (const entry of entries) {
        const isDue = notBefore(entry) <= now;
        const isInFlight = !isDue && "role" in entry && entry.role !== "not_shown";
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
function moveToPages(memory, pages) {
    const unused = [];
    for (const [page, items] of pages) {
        const isOutbox = items.some((item) => "id" in item);
        const entries = isOutbox ? memory.outbox : memory.aside;
        const firstItem = JSON.stringify(items[0]);
        const first = entries.findIndex((entry) => JSON.stringify(entry) === firstItem);
        const stillThere = first < 0 ? [] : entries.slice(first, first + items.length);
        if (JSON.stringify(stillThere) === JSON.stringify(items)) {
            const count = items.filter((item) => !("role" in item && item.role === "not_shown")).length;
            const due = Math.max(...items.map(notBefore));
            entries.splice(first, items.length, { page, count, notBefore: due });
        }
        else {
            unused.push(page);
        }
    }
    return unused;
}
function notBefore(entry) {
    return "notBefore" in entry ? entry.notBefore : 0;
}
function finiteOnly(name, value) {
    if (typeof value === "number" && !Number.isFinite(value)) {
        throw new RangeError(`${name}: must be a finite number`);
    }
    return value;
}
