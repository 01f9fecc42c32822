/** Where a client keeps what it must not lose. One storage can serve many participants. */

/**
 * A durable store of text by key.
 * In a browser or Capacitor, use `IndexedDbStorage`. React Native's `AsyncStorage` fits too.
 * `setItem` must be all or nothing.
 */
export interface Storage {
  getItem(key: string): string | null | Promise<string | null>;
  setItem(key: string, value: string): void | Promise<void>;
  removeItem?(key: string): void | Promise<void>;
  /** Read and replace the key's text in one step, even against other tabs. */
  updateItem?(key: string, change: (text: string | null) => string): Promise<void>;
}

const STORE = "memories";

/**
 * A storage in the browser's IndexedDB.
 * It is safe among tabs, which `localStorage` is not: they do not see each other's writes at once.
 * It takes over whatever a client has left in `localStorage`.
 */
export class IndexedDbStorage implements Storage {
  private opened?: Promise<IDBDatabase>;

  constructor(private readonly name = "rebandit") {}

  async getItem(key: string): Promise<string | null> {
    let stored: string | null = null;
    await this.updateItem(key, (text) => (stored = text) ?? "");
    return stored;
  }

  setItem(key: string, value: string): Promise<void> {
    return this.updateItem(key, () => value);
  }

  async updateItem(key: string, change: (text: string | null) => string): Promise<void> {
    const oldStorage = (globalThis as { localStorage?: Storage }).localStorage;
    const leftOver = (await oldStorage?.getItem(key)) ?? null;
    const transaction = (await this.open()).transaction(STORE, "readwrite", { durability: "strict" });
    const store = transaction.objectStore(STORE);
    const reading = store.get(key) as IDBRequest<string | undefined>;
    await new Promise((resolve, reject) => {
      reading.onsuccess = () => {
        try {
          const text = change(reading.result ?? leftOver);
          if (!text) store.delete(key);
          else if (text !== reading.result) store.put(text, key);
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)));
          transaction.abort();
        }
      };
      transaction.oncomplete = resolve;
      transaction.onabort = () => {
        reject(transaction.error ?? new Error("IndexedDB gave up the change"));
      };
    });
    if (leftOver !== null && reading.result === undefined) await oldStorage?.removeItem?.(key);
  }

  /** Return the database, opening it on first use and again after the browser has closed it. */
  private open(): Promise<IDBDatabase> {
    this.opened ??= new Promise((resolve, reject) => {
      const opening = indexedDB.open(this.name, 1);
      opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
      opening.onsuccess = () => {
        opening.result.onclose = () => (this.opened = undefined); // the browser may close it
        resolve(opening.result);
      };
      opening.onerror = () => {
        this.opened = undefined;
        reject(opening.error ?? new Error("IndexedDB could not be opened"));
      };
    });
    return this.opened;
  }
}

let lastChange: Promise<unknown> = Promise.resolve();

/** Replace a key's text, one change at a time. A key whose text is empty may be forgotten. */
export function update(
  storage: Storage,
  key: string,
  change: (text: string | null) => string,
): Promise<void> {
  async function readAndWrite(): Promise<void> {
    const before = await storage.getItem(key);
    const after = change(before);
    if (!after && storage.removeItem) await storage.removeItem(key);
    else if (after !== before) await storage.setItem(key, after);
  }

  const locks = (globalThis as { navigator?: { locks?: LockManager } }).navigator?.locks;
  const done = lastChange.then(async () => {
    if (storage.updateItem) await storage.updateItem(key, change);
    else await (locks ? locks.request(key, readAndWrite) : readAndWrite());
  });
  lastChange = done.catch(() => undefined);
  return done;
}
