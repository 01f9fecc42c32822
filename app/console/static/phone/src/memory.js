const SHOWN_KEPT = 2000;
const STOPS = [
    "paused",
    "opted_out",
    "withdrawn",
    "ended",
    "study_paused",
    "study_closed",
];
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
    items() {
        return this.outbox.filter((entry) => !isPage(entry));
    }
    waiting() {
        const inPages = this.outbox.filter(isPage).reduce((sum, { count }) => sum + count, 0);
        return inPages + this.items().filter((item) => item.role !== "not_shown").length;
    }
    add(path, body, role = "plain", notBefore = 0) {
        this.outbox.push({ id: ++this.lastId, path, body, notBefore, role });
        return this.lastId;
    }
    find(id) {
        return this.items().find((item) => item.id === id);
    }
    remove(id) {
        this.outbox = this.outbox.filter((entry) => isPage(entry) || entry.id !== id);
    }
    firstDue(now, passedOver) {
        return this.outbox.find((entry) => entry.notBefore <= now && (isPage(entry) || !passedOver.has(entry.id)));
    }
    replacePage({ page }, entries) {
        const place = this.outbox.findIndex((entry) => isPage(entry) && entry.page === page);
        if (place < 0)
            return;
        const shown = new Set(this.shown.map(deliveryPath));
        const items = entries.map((entry) => {
            if ("id" in entry)
                return entry;
            return { id: ++this.lastId, path: entry.path, body: entry.body, notBefore: 0, role: "plain" };
        });
        const stillTrue = items.filter(({ role, path }) => role !== "not_shown" || !shown.has(path));
        this.outbox.splice(place, 1, ...stillTrue);
    }
    restoreAside() {
        for (const entry of this.aside.splice(0)) {
            if (isPage(entry))
                this.outbox.push(entry);
            else
                this.add(entry.path, entry.body);
        }
    }
    setAside(item, code, detail) {
        this.remove(item.id);
        this.aside.push({ path: item.path, body: item.body, code, detail });
    }
    updateHeld(decision) {
        if (tellsOfAStop(decision))
            this.held = [];
        const standing = this.held.filter((held) => !decision.cancels?.includes(held.index));
        this.held = standing.map((held) => (held.index === decision.index ? decision : held));
    }
    markShown(index) {
        this.shown = [...this.shown, index].slice(-SHOWN_KEPT);
        for (const { id, role, path } of this.items()) {
            if (role === "not_shown" && path === deliveryPath(index))
                this.remove(id);
        }
    }
    heldFor(point) {
        if (!this.held.length || !this.status)
            return undefined;
        const day = point.day ?? dayOf(point.at ?? "", this.status);
        const matches = this.held.filter((held) => held.day === day &&
            held.time_of_day === point.time_of_day &&
            (point.component ?? held.component) === held.component);
        return matches.length === 1 ? matches[0] : undefined;
    }
}
export function isPage(entry) {
    return "page" in entry;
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
