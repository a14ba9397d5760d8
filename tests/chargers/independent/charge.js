// One charge by npm's ocpp-rpc, whose strict mode checks every message, in and out, against OCPP's schemas.
// Usage: node charge.js PORT ID KEY PROTOCOL. Prints the profiles that it accepted, and any faults.
const { RPCClient } = require("ocpp-rpc");

const [port, identity, password, protocol] = process.argv.slice(2);
const isV16 = protocol === "ocpp1.6";
const client = new RPCClient({
  endpoint: `ws://127.0.0.1:${port}`, identity, password, protocols: [protocol], strictMode: true, reconnect: false,
});
const profiles = [], faults = [];
const now = () => new Date().toISOString();
const accepted = () => ({ status: "Accepted" });
const until = async (isDone) => { while (!isDone()) await new Promise((done) => setTimeout(done, 50)); };
const has = (purpose, level) => profiles.some((p) => p.chargingProfilePurpose === purpose && p.stackLevel === level);

client.on("strictValidationFailure", ({ method, error }) => faults.push(`${method}: ${error.message}`));
client.on("badMessage", ({ error }) => faults.push(error.message));
for (const action of ["TriggerMessage", "ClearChargingProfile", "ChangeConfiguration"]) client.handle(action, accepted);
client.handle("GetConfiguration", ({ params }) => ({
  configurationKey: [{ key: params.key[0], readonly: true, value: "Current" }],
}));
client.handle("GetVariables", ({ params }) => ({
  getVariableResult: params.getVariableData.map((v) => ({ ...v, attributeStatus: "Accepted", attributeValue: "A" })),
}));
client.handle("SetVariables", ({ params }) => ({
  setVariableResult: params.setVariableData.map(({ component, variable }) => (
    { component, variable, attributeStatus: "Accepted" })),
}));
client.handle("SetChargingProfile", ({ params }) => {
  profiles.push(params.csChargingProfiles ?? params.chargingProfile);
  return accepted();
});

const status = (isFree, port = 1) => client.call("StatusNotification", isV16
  ? { connectorId: port, errorCode: "NoError", status: isFree ? "Available" : "Preparing" }
  : { evseId: port, connectorId: 1, timestamp: now(), connectorStatus: isFree ? "Available" : "Occupied" });
const meterValue = (wh) => [{ timestamp: now(), sampledValue: [{ value: isV16 ? `${wh}` : wh }] }];
const isSteered = () => has("TxProfile", 0) && has("TxDefaultProfile", 1);

async function charge16() {
  await client.call("Authorize", { idTag: "CARD" });
  const { transactionId } = await client.call(
    "StartTransaction", { connectorId: 1, idTag: "CARD", meterStart: 1000, timestamp: now() });
  await until(isSteered);
  await client.call("MeterValues", { connectorId: 1, transactionId, meterValue: meterValue(2000) });
  await client.call("StopTransaction", { transactionId, idTag: "CARD", meterStop: 3500, timestamp: now() });
}

async function charge201() {
  const idToken = { idToken: "CARD", type: "ISO14443" };
  const event = (eventType, seqNo, triggerReason, wh) => client.call("TransactionEvent", {
    eventType, seqNo, triggerReason, idToken, timestamp: now(), evse: { id: 1 },
    transactionInfo: { transactionId: "t-1" }, meterValue: meterValue(wh),
  });
  await client.call("Authorize", { idToken });
  await event("Started", 0, "Authorized", 1000);
  await until(isSteered);
  await event("Updated", 1, "MeterValuePeriodic", 2000);
  await event("Ended", 2, "StopAuthorized", 3500);
}

(async () => {
  await client.connect();
  await client.call("BootNotification", isV16
    ? { chargePointVendor: "ocpp-rpc", chargePointModel: "strict" }
    : { reason: "PowerUp", chargingStation: { vendorName: "ocpp-rpc", model: "strict" } });
  await client.call("Heartbeat", {});
  await until(() => has("TxDefaultProfile", 0));
  await status(true, 2);
  await status(false);
  await (isV16 ? charge16() : charge201());
  await status(true);
  await client.close();
  console.log(JSON.stringify({ profiles, faults }));
})();
