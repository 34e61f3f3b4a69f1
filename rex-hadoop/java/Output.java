package rex.hadoop;

import java.io.IOException;

/** The pairs that a task has written, each with the row or group that it came from. */
final class Output {
  /** Spares the reply a doubling for the counters that follow the pairs. */
  private static final int SLACK = 1024;

  private final Buffer sources = new Buffer();
  private final OutputColumn keys;
  private final OutputColumn values;
  private boolean hasStrays;

  Output(Job job, CellType keyType, CellType valueType) {
    keys = new OutputColumn(keyType, job.code.getName(), "key");
    values = new OutputColumn(valueType, job.code.getName(), "value");
  }

  /** Synchronised because Hadoop lets a mapper write from several threads. */
  synchronized void write(int source, Object key, Object value) throws IOException {
    keys.stage(key);
    values.stage(value);
    keys.commit();
    values.commit();
    sources.putInt(source);
  }

  /** For a pair that a reducer writes in setup or cleanup, which belongs to no group. */
  synchronized void noteStray() {
    hasStrays = true;
  }

  synchronized int rows() {
    return sources.size() / Integer.BYTES;
  }

  synchronized void encode(Buffer reply) {
    reply.reserve(sources.size() + keys.encodedSize() + values.encodedSize() + SLACK);
    reply.putInt(rows());
    reply.put(sources);
    keys.encode(reply);
    values.encode(reply);
    reply.write(hasStrays ? 1 : 0);
  }
}
