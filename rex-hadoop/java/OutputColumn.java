package rex.hadoop;

import java.io.DataOutputStream;
import java.io.IOException;
import java.util.BitSet;
import org.apache.hadoop.io.BinaryComparable;
import org.apache.hadoop.io.BooleanWritable;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.FloatWritable;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.Writable;

/** The keys or values that a task has written, serialised at once as callers reuse objects. */
final class OutputColumn {
  private final CellType type;
  private final String owner;
  private final String part;
  private final BitSet nulls = new BitSet();
  private final Buffer offsets = new Buffer();
  private final Buffer data = new Buffer();
  private final DataOutputStream dataOutput = new DataOutputStream(data);
  private int rows;
  private int committed;
  private boolean stagedNull;

  OutputColumn(CellType type, String owner, String part) {
    this.type = type;
    this.owner = owner;
    this.part = part;
    if (type.kind.width == CellType.VARIABLE) {
      offsets.putInt(0);
    }
  }

  /** Serialises a cell, which counts only after {@link #commit}: its partner may yet fail. */
  void stage(Object cell) throws IOException {
    data.truncate(committed);
    stagedNull = cell == null && type.kind != CellType.Kind.NULL;
    if (cell == null) {
      for (int i = 0; i < type.kind.width; i++) {
        data.write(0);
      }
    } else if (type.accepts(cell)) {
      serialise(cell);
    } else {
      throw new Failure(
          owner + " wrote a " + part + " of class " + cell.getClass().getName()
              + ", but its output " + part + " is " + type.writable.getName());
    }
  }

  void commit() {
    committed = data.size();
    if (type.kind.width == CellType.VARIABLE) {
      offsets.putInt(committed);
    }
    if (stagedNull) {
      nulls.set(rows);
    }
    rows++;
  }

  long encodedSize() {
    return 1L + (nulls.isEmpty() ? 0 : rows) + offsets.size() + committed;
  }

  void encode(Buffer reply) {
    reply.write(nulls.isEmpty() ? 0 : 1);
    if (!nulls.isEmpty()) {
      for (int row = 0; row < rows; row++) {
        reply.write(nulls.get(row) ? 0 : 1);
      }
    }
    reply.put(offsets);
    reply.write(data.array(), 0, committed);
  }

  private void serialise(Object cell) throws IOException {
    switch (type.kind) {
      case TEXT:
      case BYTES:
        BinaryComparable binary = (BinaryComparable) cell;
        data.write(binary.getBytes(), 0, binary.getLength());
        break;
      case INT:
        data.putInt(((IntWritable) cell).get());
        break;
      case LONG:
        data.putLong(((LongWritable) cell).get());
        break;
      case FLOAT:
        data.putInt(Float.floatToRawIntBits(((FloatWritable) cell).get()));
        break;
      case DOUBLE:
        data.putLong(Double.doubleToRawLongBits(((DoubleWritable) cell).get()));
        break;
      case BOOLEAN:
        data.write(((BooleanWritable) cell).get() ? 1 : 0);
        break;
      case WRITABLE:
        ((Writable) cell).write(dataOutput);
        break;
      case NULL:
        break;
    }
  }
}
