// An app on the TypeScript client, which does what each line of its input says. See `apps.py`.

import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createInterface } from "node:readline";

const [library, link, file] = process.argv.slice(2);
const { Client, ServiceError } = await import(library);
const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
const notices = [];
let order;

function countWrite() {
  if (--order.die_at_write === 0) process.kill(process.pid, "SIGKILL");
}

// Each write has two moments to die at: before it takes the old one's place, and after.
const fileOf = (key) => `${file}.${encodeURIComponent(key)}`;
const storage = {
  getItem: (key) => (existsSync(fileOf(key)) ? readFileSync(fileOf(key), "utf8") : null),
  setItem(key, value) {
    writeFileSync(`${file}-new`, value);
    countWrite();
    renameSync(`${file}-new`, fileOf(key));
    countWrite();
  },
};
const client = Client.fromLink(link, {
  storage,
  now: () => new Date(order.now),
  onNotice: (notice) => notices.push(notice),
});

for await (const line of createInterface({ input: process.stdin })) {
  order = JSON.parse(line);
  const named = Object.entries(order.named).map(([name, value]) => [camel(name), value]);
  const options = named.length ? [Object.fromEntries(named)] : [];
  const result = await client[camel(order.method)](...order.given, ...options).catch((error) => {
    if (error instanceof ServiceError) return { error: error.code };
    throw error;
  });
  console.log(JSON.stringify([result ?? null, notices.splice(0)]));
}
