package rex.hadoop;

import java.io.DataInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.nio.ByteBuffer;
import org.apache.hadoop.io.BooleanWritable;
import org.apache.hadoop.io.BytesWritable;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.FloatWritable;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.Writable;

/** The keys or values of a request, read where they lie. */
final class InputColumn {
  final CellType type;
  final int rows;
  /** The whole request, which {@link #start} points into. */
  final byte[] bytes;

  private final String part;
  private final ByteBuffer request;
  private final int offsets;
  private final int data;
  private final Cell cell = new Cell();
  private final DataInputStream cellInput = new DataInputStream(cell);

  /** Takes the column at the request's position, and moves that past it. */
  InputColumn(ByteBuffer request, CellType type, int rows, String part) {
    this.request = request;
    this.type = type;
    this.rows = rows;
    this.part = part;
    bytes = request.array();
    offsets = request.position();
    boolean variable = type.kind.width == CellType.VARIABLE;
    data = variable ? offsets + Integer.BYTES * (rows + 1) : offsets;
    request.position(variable ? start(rows) : data + rows * type.kind.width);
  }

  /** An object for {@link #load} to fill. */
  Writable newCell(Task task) throws Throwable {
    return type.kind == CellType.Kind.NULL
        ? NullWritable.get()
        : (Writable) task.instantiate(type.writable);
  }

  /** Where a cell of variable width begins, and the one before it ends. */
  int start(int row) {
    return data + request.getInt(offsets + Integer.BYTES * row);
  }

  int length(int row) {
    return start(row + 1) - start(row);
  }

  /** A cell of an int or long column. */
  long integer(int row) {
    return type.kind == CellType.Kind.INT
        ? request.getInt(data + Integer.BYTES * row)
        : request.getLong(data + Long.BYTES * row);
  }

  void load(int row, Writable into) {
    switch (type.kind) {
      case TEXT:
        ((Text) into).set(bytes, start(row), length(row));
        break;
      case INT:
        ((IntWritable) into).set((int) integer(row));
        break;
      case LONG:
        ((LongWritable) into).set(integer(row));
        break;
      case FLOAT:
        ((FloatWritable) into).set(request.getFloat(data + Float.BYTES * row));
        break;
      case DOUBLE:
        ((DoubleWritable) into).set(request.getDouble(data + Double.BYTES * row));
        break;
      case BOOLEAN:
        ((BooleanWritable) into).set(bytes[data + row] != 0);
        break;
      case BYTES:
        ((BytesWritable) into).set(bytes, start(row), length(row));
        break;
      case WRITABLE:
        deserialise(row, into);
        break;
      case NULL:
        break;
    }
  }

  private void deserialise(int row, Writable into) {
    cell.at = start(row);
    cell.end = start(row + 1);
    try {
      into.readFields(cellInput);
    } catch (IOException thrown) {
      throw unreadable(row, thrown.toString());
    }
    if (cell.available() > 0) {
      throw unreadable(row, "readFields left " + cell.available() + " unread");
    }
  }

  private Failure unreadable(int row, String why) {
    return new Failure(
        "an input " + part + " of " + length(row) + " bytes is not a "
            + type.writable.getName() + ": " + why);
  }

  /** The bytes of one cell, without the locks of ByteArrayInputStream. */
  private final class Cell extends InputStream {
    int at;
    int end;

    @Override
    public int available() {
      return end - at;
    }

    @Override
    public int read() {
      return at < end ? bytes[at++] & 0xff : -1;
    }

    @Override
    public int read(byte[] into, int start, int wanted) {
      if (at == end && wanted > 0) {
        return -1;
      }
      int length = Math.min(wanted, end - at);
      System.arraycopy(bytes, at, into, start, length);
      at += length;
      return length;
    }
  }
}
