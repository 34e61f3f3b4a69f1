package rex.hadoop;

import java.io.DataOutputStream;
import java.util.Arrays;
import java.util.function.IntBinaryOperator;
import org.apache.hadoop.io.RawComparator;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.io.WritableComparable;
import org.apache.hadoop.io.WritableComparator;

/** The order in which a reducer meets its rows, and which of them share a call of reduce. */
final class KeyOrder {
  private final Task task;
  private final InputColumn keys;
  private final int[] groups;
  private final IntBinaryOperator grouping;
  private final int[] rows;

  KeyOrder(Task task, InputColumn keys, int[] groups) throws Throwable {
    this.task = task;
    this.keys = keys;
    this.groups = groups;
    Job job = task.job;
    IntBinaryOperator byKey =
        job.sortComparator == null ? natural() : bySerialised(comparator(job.sortComparator));
    IntBinaryOperator byGroup = (a, b) -> Integer.compareUnsigned(groups[a], groups[b]);
    if (job.groupComparator == null) {
      grouping = byKey;
      rows =
          job.sortComparator == null && hasIntegerKeys()
              ? sortIntegers()
              : Sorts.merge(keys.rows, then(byKey, byGroup));
    } else {
      // Hadoop's two APIs call different methods, and a comparator may have written only one.
      RawComparator<Object> comparator = comparator(job.groupComparator);
      grouping = job.usesMapred() ? byObject(comparator) : bySerialised(comparator);
      rows = Sorts.merge(keys.rows, then(byGroup, byKey));
    }
  }

  int row(int position) {
    return rows[position];
  }

  /** The position after the last row that shares a call of reduce with the one at start. */
  int endOfRun(int start) {
    int end = start + 1;
    while (end < rows.length
        && groups[rows[end - 1]] == groups[rows[end]]
        && grouping.applyAsInt(rows[end - 1], rows[end]) == 0) {
      end++;
    }
    return end;
  }

  private boolean hasIntegerKeys() {
    return keys.type.kind == CellType.Kind.INT || keys.type.kind == CellType.Kind.LONG;
  }

  private int[] sortIntegers() {
    int[] sorted = Sorts.radix(Sorts.identity(keys.rows), keys::integer);
    // Equal keys nearly always share a group, so sort by that too only on finding otherwise.
    for (int i = 1; i < sorted.length; i++) {
      int a = sorted[i - 1];
      int b = sorted[i];
      if (groups[a] != groups[b] && keys.integer(a) == keys.integer(b)) {
        int[] byGroup = Sorts.radix(sorted, row -> Integer.toUnsignedLong(groups[row]));
        return Sorts.radix(byGroup, keys::integer);
      }
    }
    return sorted;
  }

  @SuppressWarnings("unchecked")
  private IntBinaryOperator natural() throws Throwable {
    if (hasIntegerKeys()) {
      return (a, b) -> Long.compare(keys.integer(a), keys.integer(b));
    }
    if (keys.type.kind == CellType.Kind.TEXT || keys.type.kind == CellType.Kind.BYTES) {
      return (a, b) ->
          Arrays.compareUnsigned(
              keys.bytes, keys.start(a), keys.start(a + 1),
              keys.bytes, keys.start(b), keys.start(b + 1));
    }
    return bySerialised(
        WritableComparator.get(
            keys.type.writable.asSubclass(WritableComparable.class), task.configuration()));
  }

  @SuppressWarnings("unchecked")
  private RawComparator<Object> comparator(Class<?> type) throws Throwable {
    return (RawComparator<Object>) task.instantiate(type);
  }

  private IntBinaryOperator bySerialised(RawComparator<?> comparator) throws Throwable {
    // Also for keys that came serialised: reading them reports bad bytes before a comparator can.
    Writable key = keys.newCell(task);
    Buffer buffer = new Buffer();
    DataOutputStream out = new DataOutputStream(buffer);
    int[] starts = new int[keys.rows + 1];
    for (int row = 0; row < keys.rows; row++) {
      keys.load(row, key);
      key.write(out);
      starts[row + 1] = buffer.size();
    }
    byte[] bytes = buffer.array();
    return (a, b) ->
        comparator.compare(
            bytes, starts[a], starts[a + 1] - starts[a],
            bytes, starts[b], starts[b + 1] - starts[b]);
  }

  private IntBinaryOperator byObject(RawComparator<Object> comparator) throws Throwable {
    Writable left = keys.newCell(task);
    Writable right = keys.newCell(task);
    return (a, b) -> {
      keys.load(a, left);
      keys.load(b, right);
      return comparator.compare(left, right);
    };
  }

  private static IntBinaryOperator then(IntBinaryOperator first, IntBinaryOperator second) {
    return (a, b) -> {
      int order = first.applyAsInt(a, b);
      return order != 0 ? order : second.applyAsInt(a, b);
    };
  }
}
