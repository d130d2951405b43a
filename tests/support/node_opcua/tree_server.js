// A server with any address space, for browsing. The file that is its argument holds the options:
// port, pki, limit (nodes a request), unstated (a limit on browsing that it does not publish),
// password, namespaces, which gives a tree for each URI, and loops, as running_loops.js takes them.
// In a tree, an object is a folder and anything else a variable's value. An object may also have
// $value (it is a variable with members), $id, $status, $unit, $range, $labels, $description, and node
// ids in $links (more members) and $wires (references outside the hierarchy).
const fs = require("node:fs");
const readline = require("node:readline");
const ua = require("node-opcua");
const runLoops = require("./running_loops.js");

const options = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const answer = (value) => console.log(`ANSWER ${JSON.stringify(value ?? null)}`);
const TYPES = { number: "Double", boolean: "Boolean", string: "String" };

function addVariable(namespace, place, node) {
  const named = { ...place, value: node.$value };
  if (Array.isArray(node.$labels)) return namespace.addMultiStateDiscrete({ ...named, enumStrings: node.$labels });
  if (node.$labels) return namespace.addMultiStateValueDiscrete({ ...named, enumValues: node.$labels });
  const dataType = TYPES[typeof node.$value];
  const range = node.$range && { low: node.$range[0], high: node.$range[1] };
  const engineeringUnits = ua.makeEUInformation("CEL", node.$unit ?? "", "");
  const variable = range
    ? namespace.addAnalogDataItem({ ...place, dataType, engineeringUnits, engineeringUnitsRange: range })
    : namespace.addVariable({ ...place, dataType });
  variable.setValueFromSource({ dataType, value: node.$value }, ua.StatusCodes[node.$status ?? "Good"]);
  return variable;
}

function addTree(namespace, parent, prefix, tree, links) {
  for (const [name, given] of Object.entries(tree).filter(([key]) => !key.startsWith("$"))) {
    const node = typeof given === "object" ? given : { $value: given };
    const nodeId = node.$id
      ? ua.coerceNodeId(`ns=${namespace.index};${node.$id}`)
      : new ua.NodeId(ua.NodeIdType.STRING, prefix + name, namespace.index);
    const browseName = new ua.QualifiedName({ name, namespaceIndex: namespace.index });
    const description = node.$description;
    const place = { nodeId, browseName, description, [prefix ? "componentOf" : "organizedBy"]: parent };
    const added = "$value" in node ? addVariable(namespace, place, node) : namespace.addObject(place);
    for (const target of node.$links ?? []) links.push([added, "Organizes", `ns=${namespace.index};${target}`]);
    for (const target of node.$wires ?? []) links.push([added, "HasCause", `ns=${namespace.index};${target}`]);
    addTree(namespace, added, `${prefix}${name}.`, node, links);
  }
}

async function main() {
  const { limit } = options;
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: options.port,
    serverCapabilities: {
      operationLimits: { maxNodesPerRead: limit, maxNodesPerBrowse: limit },
      maxBrowseContinuationPoints: 1,
    },
    userManager: { isValidUser: (user, word) => user === "agent" && word === options.password },
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${options.pki}-users` }),
    serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: options.pki }),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const links = [];
  for (const [uri, tree] of Object.entries(options.namespaces)) {
    addTree(space.registerNamespace(uri), space.rootFolder.objects, "", tree, links);
  }
  for (const [node, referenceType, nodeId] of links) node.addReference({ referenceType, nodeId });
  const first = space.getNamespace(Object.keys(options.namespaces)[0]);
  const find = (name) => space.findNode(new ua.NodeId(ua.NodeIdType.STRING, name, first.index));
  if (options.loops) runLoops(options.loops, find);
  if (options.unstated) {
    server.engine.serverCapabilities.operationLimits.maxNodesPerBrowse = options.unstated;
    space.findNode("i=11710").readValue = () => new ua.DataValue({ statusCode: ua.StatusCodes.BadNotReadable });
  }
  const services = new Set();
  server.on("request", (request) => services.add(request.schema.name.replace(/Request$/, "")));
  await server.start();
  answer(server.certificateFile);

  const requests = {
    // The services that were used since this was last asked.
    services: () => [...services].filter((name) => services.delete(name)),
    // These three change the first namespace. They take tags' names, or trees by their folders'.
    set: (values) => Object.entries(values).forEach(([name, value]) => find(name).setValueFromSource({ dataType: TYPES[typeof value], value })),
    add: (trees) => Object.entries(trees).forEach(([name, tree]) => addTree(first, find(name), `${name}.`, tree, [])),
    remove: (names) => names.forEach((name) => space.deleteNode(find(name))),
    trust: (path) => server.serverCertificateManager.trustCertificate(fs.readFileSync(path)),
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [[name, argument]] = Object.entries(JSON.parse(line));
    answer(await requests[name](argument));
  }
  process.exit(0);
}

main();
