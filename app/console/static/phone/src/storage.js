const STORE = "memories";
export class IndexedDbStorage {
    constructor(name = "rebandit") {
        this.name = name;
    }
    async getItem(key) {
        let stored = null;
        await this.updateItem(key, (text) => (stored = text) ?? "");
        return stored;
    }
    setItem(key, value) {
        return this.updateItem(key, () => value);
    }
    async updateItem(key, change) {
        const oldStorage = globalThis.localStorage;
        const leftOver = (await oldStorage?.getItem(key)) ?? null;
        const transaction = (await this.open()).transaction(STORE, "readwrite", { durability: "strict" });
        const store = transaction.objectStore(STORE);
        const reading = store.get(key);
        await new Promise((resolve, reject) => {
            reading.onsuccess = () => {
                try {
                    const text = change(reading.result ?? leftOver);
                    if (!text)
                        store.delete(key);
                    else if (text !== reading.result)
                        store.put(text, key);
                }
                catch (error) {
                    reject(error instanceof Error ? error : new Error(String(error)));
                    transaction.abort();
                }
            };
            transaction.oncomplete = resolve;
            transaction.onabort = () => {
                reject(transaction.error ?? new Error("IndexedDB gave up the change"));
            };
        });
        if (leftOver !== null && reading.result === undefined)
            await oldStorage?.removeItem?.(key);
    }
    open() {
        this.opened ?? (this.opened = new Promise((resolve, reject) => {
            const opening = indexedDB.open(this.name, 1);
            opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
            opening.onsuccess = () => {
                opening.result.onclose = () => (this.opened = undefined);
                resolve(opening.result);
            };
            opening.onerror = () => {
                this.opened = undefined;
                reject(opening.error ?? new Error("IndexedDB could not be opened"));
            };
        }));
        return this.opened;
    }
}
let lastChange = Promise.resolve();
export function update(storage, key, change) {
    async function readAndWrite() {
        const before = await storage.getItem(key);
        const after = change(before);
        if (!after && storage.removeItem)
            await storage.removeItem(key);
        else if (after !== before)
            await storage.setItem(key, after);
    }
    const locks = globalThis.navigator?.locks;
    const done = lastChange.then(async () => {
        if (storage.updateItem)
            await storage.updateItem(key, change);
        else
            await (locks ? locks.request(key, readAndWrite) : readAndWrite());
    });
    lastChange = done.catch(() => undefined);
    return done;
}
