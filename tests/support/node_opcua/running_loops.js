// Runs PID loops on first-order processes, a scan a second, and serves their history.
// A loop has: the names of its tags sp, pv and op, and of constants, which only get a history; the
// resting values sp0 and op0; kp, ki, kd and filter in its tags' units; the process's gain, lag and
// noise; automatic; and every and kept, the seconds between stored values and their number.
// A master has slave, the index of a later loop, whose setpoint is offset + scale * op if it follows.
const ua = require("node-opcua");

let seed = 1;
const uniform = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());

function scan(loops) {
  for (const loop of loops) {
    const { now } = loop;
    const slave = loops[loop.slave];
    const input = slave ? (slave.now.pv - slave.sp0) / loop.scale : now.op - loop.op0;
    loop.response += (loop.gain * input - loop.response) / loop.lag;
    loop.load += -loop.load / loop.lag + (loop.noise * normal()) / Math.sqrt(loop.lag);
    const before = now.pv;
    now.pv = loop.sp0 + loop.response + loop.load;
    if (!loop.automatic) continue;
    loop.integral += loop.ki * (now.sp - now.pv);
    loop.rate = (loop.filter * loop.rate - loop.kd * (now.pv - before)) / (loop.filter + 1);
    now.op = loop.op0 + loop.kp * (now.sp - now.pv) + loop.integral + loop.rate;
    if (slave) slave.now.sp = loop.offset + loop.scale * now.op;
  }
}

function serveHistory(variable, rows) {
  const readable = ua.AccessLevelFlag.CurrentRead | ua.AccessLevelFlag.HistoryRead;
  variable.accessLevel = variable.userAccessLevel = readable;
  variable._historyRead = (_context, { startTime, endTime, numValuesPerNode }, ...rest) => {
    const [from, to] = [+startTime, +endTime].sort((a, b) => a - b);
    let found = rows.filter(([time]) => from <= time && time <= to);
    if (startTime > endTime) found.reverse();
    found = found.slice(0, numValuesPerNode || undefined);
    const { dataType } = variable.readValue().value;
    const dataValues = found.map(([time, value]) => ({ value: { dataType, value }, sourceTimestamp: new Date(time) }));
    rest.at(-1)(null, new ua.HistoryReadResult({ historyData: new ua.HistoryData({ dataValues }) }));
  };
}

module.exports = (loops, find) => {
  const longest = Math.max(...loops.map((loop) => loop.every * loop.kept));
  let second = Math.floor(Date.now() / 1000) - longest;
  const start = second * 1000;
  for (const loop of loops) {
    Object.assign(loop, { response: 0, load: 0, integral: 0, rate: 0 });
    loop.now = { sp: loop.sp0, pv: loop.sp0, op: loop.op0 };
    loop.signals = ["sp", "pv", "op"].map((role) => ({ role, variable: find(loop[role]), rows: [] }));
    for (const { variable, rows } of loop.signals) serveHistory(variable, rows);
    for (const variable of loop.constants.map(find)) {
      const { value } = variable.readValue();
      variable.setValueFromSource(value, ua.StatusCodes.Good, new Date(start));
      serveHistory(variable, [[start, value.value]]);
    }
  }
  const catchUp = () => {
    for (const end = Math.floor(Date.now() / 1000); second < end; ) {
      second += 1;
      scan(loops);
      for (const loop of loops) {
        for (const signal of loop.signals) {
          const value = loop.now[signal.role];
          const isKept = second % loop.every === 0 && end - second < loop.every * loop.kept;
          if (isKept && signal.rows.at(-1)?.[1] !== value) signal.rows.push([second * 1000, value]);
          if (value !== signal.value) Object.assign(signal, { value, time: second * 1000, isNew: true });
        }
      }
    }
    for (const signal of loops.flatMap((loop) => loop.signals).filter((each) => each.isNew)) {
      signal.variable.setValueFromSource({ dataType: "Double", value: signal.value }, ua.StatusCodes.Good, new Date(signal.time));
      signal.isNew = false;
    }
  };
  catchUp();
  setInterval(catchUp, 50);
};
