/** What a real phone has of its own, and a rehearsal must supply: a clock, and a network. */

import { Client, IndexedDbStorage, type Status } from "../src/index.js";

const KEEPS_NOTHING = { getItem: () => null, setItem: () => undefined };

/** A phone's clock, which shows the rehearsal's time, and its network, which has a switch. */
export class Rehearsal {
  /** The service's answer when the clock was last read. */
  reading?: Status;
  private isClockRight = false;
  // Not the app's client, which must not hear of a stop while it is offline.
  private readonly reader: Client;
  private readonly storage = new IndexedDbStorage();

  constructor(
    link: string,
    private readonly isSwitchedOff: () => boolean,
  ) {
    this.reader = Client.fromLink(link, { storage: KEEPS_NOTHING });
  }

  /** Whether requests may go out. With a clock that is behind, they would be refused for good. */
  get isOnline(): boolean {
    return this.isClockRight && !this.isSwitchedOff();
  }

  readonly now = (): Date => new Date(this.reading?.now ?? Date.now());

  readonly fetch: typeof fetch = (...all) =>
    this.isOnline ? fetch(...all) : Promise.reject(new DOMException("The switch is off.", "offline"));

  /** Set the clock to the study's. That works offline too, since a real phone's clock goes on. */
  async readClock(): Promise<void> {
    try {
      this.reading = await this.reader.status({ deadline: 3 });
      this.isClockRight = true;
    } catch (error) {
      this.isClockRight = false;
      throw error;
    }
  }

  /**
   * Return a time for a request that no other has had, even before a reload or in another tab.
   * The study's clock stands still, and two events at one time would be one point.
   */
  async newMoment(): Promise<string> {
    const now = this.now().getTime();
    const key = `rehearsal:${location.pathname}/${this.reading?.participant_id ?? ""}`;
    let count = 0;
    await this.storage.updateItem(key, (text) => {
      const [lastNow, lastCount] = JSON.parse(text ?? "[0, 0]") as [number, number];
      count = lastNow === now ? lastCount + 1 : 0;
      return JSON.stringify([now, count]);
    });
    // In UTC, so that the participant's time zone counts and not the browser's.
    return new Date(now + count).toISOString();
  }
}
