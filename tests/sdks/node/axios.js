// node axios.js URL JSON: one POST with axios's defaults.
import axios from "axios";

const [url, body] = process.argv.slice(2);
const { status, headers, data } = await axios.post(url, JSON.parse(body), { headers: { Authorization: "Key k" } });
console.log(JSON.stringify({ status, headers, data }));
