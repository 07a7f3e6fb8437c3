// Which Redis nodes are known to be down, so that calls need not each wait to find that out.

const PROBE_MS = 1000;

export class Health {
  private readonly answeredAt = new Map<string, number>();
  /** The nodes that are down, and when each is to be tried again. */
  private readonly probeAt = new Map<string, number>();

  isDown(node: string): boolean {
    return this.probeAt.has(node);
  }

  /** Whether the caller is the one to try a node that is down. */
  claimProbe(node: string): boolean {
    const isDue = (this.probeAt.get(node) ?? Infinity) <= performance.now();
    if (isDue) this.probeAt.set(node, performance.now() + PROBE_MS);
    return isDue;
  }

  noteAnswer(node: string): void {
    this.answeredAt.set(node, performance.now());
    this.probeAt.delete(node);
  }

  /** A node that has answered another call meanwhile is not down. */
  noteSilence(node: string, since: number): void {
    if ((this.answeredAt.get(node) ?? -Infinity) < since) {
      this.probeAt.set(node, performance.now() + PROBE_MS);
    }
  }
}
