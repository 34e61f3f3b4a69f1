package jobs;

import java.io.DataInput;
import java.io.DataOutput;
import java.io.IOException;
import java.util.StringJoiner;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.WritableComparable;
import org.apache.hadoop.io.WritableComparator;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.Reducer;

/** Lists each name's numbers in order, through a custom key and a grouping comparator. */
public final class SecondarySort {
  private SecondarySort() {}

  /** Ordered by name, then number. */
  public static final class Pair implements WritableComparable<Pair> {
    final Text name = new Text();
    int number;

    @Override
    public void write(DataOutput out) throws IOException {
      name.write(out);
      out.writeInt(number);
    }

    @Override
    public void readFields(DataInput in) throws IOException {
      name.readFields(in);
      number = in.readInt();
    }

    @Override
    public int compareTo(Pair other) {
      int order = name.compareTo(other.name);
      return order != 0 ? order : Integer.compare(number, other.number);
    }
  }

  public static class ByName extends WritableComparator {
    public ByName() {
      super(Pair.class, true);
    }

    @Override
    @SuppressWarnings("rawtypes")
    public int compare(WritableComparable a, WritableComparable b) {
      return ((Pair) a).name.compareTo(((Pair) b).name);
    }
  }

  public static class Descending extends WritableComparator {
    public Descending() {
      super(Pair.class, true);
    }

    @Override
    @SuppressWarnings("rawtypes")
    public int compare(WritableComparable a, WritableComparable b) {
      return ((Pair) b).compareTo((Pair) a);
    }
  }

  /** The value repeats the name, for a query to group by. */
  public static class Pack extends Mapper<Text, IntWritable, Pair, Text> {
    private final Pair pair = new Pair();

    @Override
    protected void map(Text name, IntWritable number, Context context)
        throws IOException, InterruptedException {
      pair.name.set(name);
      pair.number = number.get();
      context.write(pair, name);
    }
  }

  /** Reads the numbers from the key, which moves on with the values. */
  public static class Join extends Reducer<Pair, Text, Text, Text> {
    @Override
    protected void reduce(Pair pair, Iterable<Text> names, Context context)
        throws IOException, InterruptedException {
      StringJoiner numbers = new StringJoiner(",");
      names.forEach(name -> numbers.add(Integer.toString(pair.number)));
      context.write(pair.name, new Text(numbers.toString()));
    }
  }
}
