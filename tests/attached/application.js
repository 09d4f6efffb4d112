// As application.php, with stock memjs.

const crypto = require('crypto');
const fs = require('fs');
const memjs = require('memjs');

async function run(list, action) {
  const servers = fs.readFileSync(list, 'utf8').trim().split('\n');
  const client = memjs.Client.create(servers.join(','), { timeout: 30, conntimeout: 30 });
  const database = action === 'store' ? {} : JSON.parse(fs.readFileSync('database.json'));
  let misses = 0;
  let stale = 0;
  for (const [key, right] of Object.entries(database)) {
    const { value } = await client.get(key);
    misses += value === null && right !== null;
    stale += value !== null && value.toString() !== right;
  }

  for (let number = 0; number < { store: 500, write: 20, read: 0 }[action]; number++) {
    const key = `user:${action === 'store' ? number : crypto.randomInt(500)}`;
    if (action === 'write' && number % 4 === 0) {
      database[key] = null;
      await client.delete(key);
    } else {
      database[key] = crypto.randomBytes(8).toString('hex');
      await client.set(key, database[key], {});
    }
  }
  fs.writeFileSync('database.json', JSON.stringify(database));
  process.stdout.write(`${misses} ${stale}`);
  client.close();
}

run(...process.argv.slice(2));
