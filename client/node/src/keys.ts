// Spelling a counter's key, and refusing arguments that Redis would misread.

type Part = number | bigint | string;
/** A row's id. An array is an id of several columns. */
export type Id = Part | readonly Part[];

export function keyOf(prefix: string, model: string, id: Id, column: string): string {
  for (const name of [model, column]) {
    if (typeof name !== "string" || !/^\w{1,64}$/.test(name)) {
      throw new TypeError(`invalid counter key: "${name}" is not 1 to 64 of A-Z a-z 0-9 _`);
    }
  }
  const parts = [id].flat().map(spelt);
  const text = parts.map((part) => (parts.length > 1 ? part.replace(/[\\,]/g, "\\$&") : part)).join();
  if (text === "" || text.includes("}") || Buffer.byteLength(text) > 1024) {
    throw new TypeError("invalid counter key: an id is 1 to 1,024 bytes, any but }");
  }
  return `${prefix}{${model}:${text}}:${column}`;
}

function spelt(part: Part): string {
  // A number above 2^53 has lost digits, and would name another row.
  if (typeof part === "string" || typeof part === "bigint" || Number.isSafeInteger(part)) {
    return String(part);
  }
  throw new TypeError(`invalid counter key: ${part} is no id. Give text, or an exact integer`);
}

export function checkedPrefix(prefix: string): string {
  if (Buffer.byteLength(prefix) > 128 || /[{}\p{Cc}]/u.test(prefix)) {
    throw new TypeError("a prefix is up to 128 bytes, without braces or control characters");
  }
  return prefix;
}

export function checkedToken(token: string = crypto.randomUUID()): string {
  if (typeof token !== "string" || token === "" || Buffer.byteLength(token) > 128) {
    throw new TypeError("a token is a string of 1 to 128 bytes");
  }
  return token;
}

export function integer(number: number): string {
  if (!Number.isSafeInteger(number)) throw new TypeError(`${number} is not an exact integer`);
  return String(number);
}
