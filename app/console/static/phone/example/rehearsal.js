import { Client, IndexedDbStorage } from "../src/index.js";
const KEEPS_NOTHING = { getItem: () => null, setItem: () => undefined };
export class Rehearsal {
    constructor(link, isSwitchedOff) {
        this.isSwitchedOff = isSwitchedOff;
        this.isClockRight = false;
        this.storage = new IndexedDbStorage();
        this.now = () => new Date(this.reading?.now ?? Date.now());
        this.fetch = (...all) => this.isOnline ? fetch(...all) : Promise.reject(new DOMException("The switch is off.", "offline"));
        this.reader = Client.fromLink(link, { storage: KEEPS_NOTHING });
    }
    get isOnline() {
        return this.isClockRight && !this.isSwitchedOff();
    }
    async readClock() {
        try {
            this.reading = await this.reader.status({ deadline: 3 });
            this.isClockRight = true;
        }
        catch (error) {
            this.isClockRight = false;
            throw error;
        }
    }
    async newMoment() {
        const now = this.now().getTime();
        const key = `rehearsal:${location.pathname}/${this.reading?.participant_id ?? ""}`;
        let count = 0;
        await this.storage.updateItem(key, (text) => {
            const [lastNow, lastCount] = JSON.parse(text ?? "[0, 0]");
            count = lastNow === now ? lastCount + 1 : 0;
            return JSON.stringify([now, count]);
        });
        return new Date(now + count).toISOString();
    }
}
