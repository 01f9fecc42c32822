const SHOWN_KEPT = 2000;
const STOPS = ["paused", "withdrawn", "ended", "study_paused", "study_closed"];
const MINUTE = 60000;
const DAY = 24 * 60 * MINUTE;
export class Memory {
    constructor() {
        this.outbox = [];
        this.aside = [];
        this.shown = [];
        this.held = [];
        this.status = null;
        this.lastId = 0;
    }
    add(path, body, role = "plain", notBefore = 0) {
        this.outbox.push({ id: ++this.lastId, path, body, notBefore, role });
        return this.lastId;
    }
    find(id) {
        return this.outbox.find((item) => item.id === id);
    }
    remove(id) {
        this.outbox = this.outbox.filter((item) => item.id !== id);
    }
    setAside(item, code, detail) {
        this.remove(item.id);
        this.aside.push({ path: item.path, body: item.body, code, detail });
    }
    hear(decision) {
        if (tellsOfAStop(decision))
            this.held = [];
        const standing = this.held.filter((held) => !decision.cancels?.includes(held.index));
        this.held = standing.map((held) => (held.index === decision.index ? decision : held));
    }
    markShown(index) {
        this.shown = [...this.shown, index].slice(-SHOWN_KEPT);
        const path = deliveryPath(index);
        this.outbox = this.outbox.filter((item) => item.role !== "not_shown" || item.path !== path);
    }
    heldFor(point) {
        if (!this.held.length || !this.status)
            return undefined;
        const day = point.day ?? dayOf(point.at ?? "", this.status);
        const found = this.held.filter((one) => one.day === day &&
            one.time_of_day === point.time_of_day &&
            (point.component ?? one.component) === one.component);
        return found.length === 1 ? found[0] : undefined;
    }
}
let lastChange = Promise.resolve();
export function rememberedIn(storage, key) {
    async function change(use) {
        const before = await storage.getItem(key);
        const memory = Object.assign(new Memory(), JSON.parse(before ?? "{}"));
        const result = use(memory);
        const after = JSON.stringify(memory, finiteOnly);
        if (after !== before)
            await storage.setItem(key, after);
        return result;
    }
    const locks = globalThis.navigator?.locks;
    return (use) => {
        const done = lastChange.then(async () => locks ? await locks.request(key, () => change(use)) : await change(use));
        lastChange = done.catch(() => undefined);
        return done;
    };
}
export function deliveryPath(index) {
    return `/decisions/${index}/delivery`;
}
export function localTime(moment) {
    const minutes = -moment.getTimezoneOffset();
    const wall = new Date(moment.getTime() + minutes * MINUTE).toISOString().slice(0, -1);
    const offset = new Date(Math.abs(minutes) * MINUTE).toISOString().slice(11, 16);
    return `${wall}${minutes < 0 ? "-" : "+"}${offset}`;
}
function tellsOfAStop({ unavailable_reason: reason, cancelled_by: cause }) {
    return reason === "cancelled" ? !cause || STOPS.includes(cause) : STOPS.includes(reason);
}
function dayOf(at, status) {
    const isUtc = /(Z|[+-]00:00)$/.test(at);
    const wall = isUtc ? new Date(at).toLocaleString("sv-SE", { timeZone: status.timezone }) : at;
    const hasBegun = wall.slice(11, 16) >= status.design.day_starts_at;
    return (Date.parse(wall.slice(0, 10)) - Date.parse(status.start_date)) / DAY + Number(hasBegun);
}
function finiteOnly(name, value) {
    if (typeof value === "number" && !Number.isFinite(value)) {
        throw new RangeError(`${name}: must be a finite number`);
    }
    return value;
}
