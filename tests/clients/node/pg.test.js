// node-postgres with its default settings. It sends every parameter as text without a type.

const assert = require("node:assert/strict");
const { Readable } = require("node:stream");
const { text } = require("node:stream/consumers");
const { pipeline } = require("node:stream/promises");
const { test } = require("node:test");
const { Client, Pool } = require("pg");
const copy = require("pg-copy-streams");
const Cursor = require("pg-cursor");

const db = "root.clients.node";
const paged = `SELECT n FROM ${db}.own.paged`;
let users = 0;

/** A test that gets root's pool, and the connection and name of a new user. */
function asUser(name, body) {
  test(name, { timeout: 120_000 }, async (context) => {
    const [root, user] = [new Pool(), `node_${users++}`];
    const client = new Client({ user, password: "pass1" });
    context.after(() => Promise.all([root.end(), client.end()]));
    await root.query("CREATE USER $1 $2", [user, "pass1"]);
    await root.query(`GRANT USER ${user} PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON ${db}.own.**`);
    await client.connect();
    await body({ root, client, user });
  });
}

asUser("only the right password logs in", async ({ client, user }) => {
  const [row] = (await client.query("SELECT current_user AS name, $1::int AS one, NOW()", [1])).rows;
  assert.deepEqual([row.name, row.one, row.now instanceof Date], [user, 1, true]);
  await assert.rejects(new Client({ user, password: "wrong" }).connect(), { code: "28P01" });
});

asUser("authority statements in a batch", async ({ root, user }) => {
  const results = await root.query(`CREATE ROLE ${user}; GRANT ${user} TO ${user}; LIST USER OF ROLE ${user}`);
  assert.deepEqual(results[2].rows, [{ user }]);
});

asUser("every type goes in and comes back", async ({ client }) => {
  const insert = `INSERT INTO ${db}.own.typed(time, b, i, l, f, d, t) VALUES ($1, $2, $3, $4, $5, $6, $7)`;
  const query = `SELECT b, i, l, f, d, t FROM ${db}.own.typed
    WHERE time = $1 AND b = $2 AND i = $3 AND l = $4 AND f = $5 AND d = $6 AND t = $7`;
  for (let n = 1; n <= 10; n++) {
    const text = n % 2 ? "温度'); -- \\" : "007";
    const values = [new Date(1_700_000_000_008 + n), n % 2 === 0, -n, `${2n ** 60n + BigInt(n)}`, n + 0.5, n + 0.25, text];
    assert.equal((await client.query(insert, values)).rowCount, 1);
    assert.deepEqual((await client.query({ name: "typed", text: query, values, rowMode: "array" })).rows, [values]);
  }
});

asUser("the connection works after a refusal", async ({ client }) => {
  await assert.rejects(client.query(`SELECT s FROM ${db}.secret WHERE s > $1`, [0]), { code: "42501" });
  assert.equal((await client.query(paged)).rowCount, 250);
});

asUser("a revoke reaches the next run", async ({ root, client, user }) => {
  const query = { name: "paged", text: `${paged} WHERE n > $1`, values: [248] };
  assert.equal((await client.query(query)).rowCount, 2);
  await root.query(`REVOKE USER $1 PRIVILEGES READ_TIMESERIES ON ${db}.own.**`, [user]);
  await assert.rejects(client.query(query), { code: "42501" });
});

asUser("a cursor fetches in pages", async ({ client }) => {
  const cursor = client.query(new Cursor(`SELECT n FROM "${db}"."own.paged"`));
  const pages = [await cursor.read(100), await cursor.read(100), await cursor.read(100)];
  assert.deepEqual(pages.map((page) => page.at(-1)), [{ n: 100 }, { n: 200 }, { n: 250 }]);
  await cursor.close();
});

asUser("a cancel ends the query", async ({ client }) => {
  const endless = `SELECT count(n) FROM ${db}.own.paged GROUP BY ([0, 100000000000), 1ms) HAVING count(n) > 1`;
  const query = new Client.Query(endless);
  const ended = new Promise((resolve) => client.query(query).on("error", resolve));
  setTimeout(() => new Client().cancel(client, query), 1000);
  assert.equal((await ended).code, "57014");
  assert.equal((await client.query(paged)).rowCount, 250);
});

asUser("copy in and out", async ({ client }) => {
  const data = '2024-01-01 00:00:00+00,1,"a,b"\n2024-01-02 00:00:00+00,,c\n';
  await pipeline(Readable.from([data]), client.query(copy.from(`COPY "${db}.own.copied" FROM STDIN CSV`)));
  assert.equal(await text(client.query(copy.to(`COPY "${db}.own.copied" TO STDOUT CSV`))), data);
});
