// Loaded before a page's lines, so that a wrong one fails here and never reaches the real provider.
import net from "node:net";

const connect = net.Socket.prototype.connect;
net.Socket.prototype.connect = function (...args) {
  const [options] = args.flat();
  if (options.host !== "127.0.0.1") throw new Error(`not the test's gateway: ${options.host}`);
  return connect.apply(this, args);
};
