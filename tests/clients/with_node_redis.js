// node-redis against the two nodes whose ports are the arguments.

const assert = require("node:assert/strict");
const { createClient } = require("redis");

async function main() {
  const [a, b] = process.argv.slice(2).map((port) => createClient({ url: `redis://127.0.0.1:${port}/2` }));
  const listener = b.duplicate();
  await Promise.all([a, b, listener].map((client) => client.connect()));

  const popped = b.bzPopMin("jobs", 30);
  const transaction = a.multi().hSet("user", "name", "ada").zAdd("jobs", { score: 1.5, value: "first" });
  assert.deepEqual(await transaction.exec(), [1, 1]);
  assert.deepEqual(await popped, { key: "jobs", value: "first", score: 1.5 });
  assert.deepEqual({ ...(await b.hGetAll("user")) }, { name: "ada" });

  await Promise.all([a, b].flatMap((client) => [client.zIncrBy("board", 2, "ada"), client.wait(1, 30000)]));
  assert.deepEqual(await a.zRangeWithScores("board", 0, -1), [{ value: "ada", score: 4 }]);
  assert.equal(await a.eval("return redis.call('zcard', KEYS[1])", { keys: ["board"] }), 1);

  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await listener.subscribe("news", hear);
  await a.publish("news", "hello");
  assert.equal(await heard, "hello");

  await Promise.all([a, b, listener].map((client) => client.quit()));
  console.log("done");
}

main();
