package rex.hadoop;

import java.util.Arrays;
import java.util.function.IntBinaryOperator;
import java.util.function.IntToLongFunction;

/** Stable sorts of row numbers, which the JDK offers only for boxed ones. */
final class Sorts {
  private static final int DIGIT_BITS = 11;
  private static final int DIGIT_MASK = (1 << DIGIT_BITS) - 1;

  private Sorts() {}

  static int[] identity(int count) {
    int[] rows = new int[count];
    Arrays.setAll(rows, row -> row);
    return rows;
  }

  /** The rows from 0 to count, in order. */
  static int[] merge(int count, IntBinaryOperator order) {
    int[] rows = identity(count);
    merge(rows.clone(), rows, 0, count, order);
    return rows;
  }

  /** Both arrays hold the same range on entry, and swap roles at each level. */
  private static void merge(int[] from, int[] to, int start, int end, IntBinaryOperator order) {
    if (end - start < 2) {
      return;
    }
    int middle = (start + end) >>> 1;
    merge(to, from, start, middle, order);
    merge(to, from, middle, end, order);
    if (order.applyAsInt(from[middle - 1], from[middle]) <= 0) {
      System.arraycopy(from, start, to, start, end - start);
      return;
    }
    int left = start;
    int right = middle;
    for (int at = start; at < end; at++) {
      boolean takeLeft =
          right == end || left < middle && order.applyAsInt(from[left], from[right]) <= 0;
      to[at] = takeLeft ? from[left++] : from[right++];
    }
  }

  /** Sorts a permutation of the rows, which it overwrites, in as many passes as the keys span. */
  static int[] radix(int[] rows, IntToLongFunction key) {
    long[] keys = new long[rows.length];
    long least = Long.MAX_VALUE;
    long greatest = Long.MIN_VALUE;
    for (int row = 0; row < keys.length; row++) {
      keys[row] = key.applyAsLong(row);
      least = Math.min(least, keys[row]);
      greatest = Math.max(greatest, keys[row]);
    }
    int bits = Long.SIZE - Long.numberOfLeadingZeros(greatest - least);
    int[] from = rows;
    int[] to = new int[rows.length];
    for (int shift = 0; shift < bits; shift += DIGIT_BITS) {
      int[] starts = new int[DIGIT_MASK + 2];
      for (long each : keys) {
        starts[digit(each - least, shift) + 1]++;
      }
      for (int digit = 1; digit < starts.length; digit++) {
        starts[digit] += starts[digit - 1];
      }
      for (int row : from) {
        to[starts[digit(keys[row] - least, shift)]++] = row;
      }
      int[] spare = from;
      from = to;
      to = spare;
    }
    return from;
  }

  private static int digit(long key, int shift) {
    return (int) (key >>> shift) & DIGIT_MASK;
  }
}
