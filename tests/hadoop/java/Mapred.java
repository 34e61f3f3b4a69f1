package jobs;

import java.io.IOException;
import java.util.Iterator;
import java.util.Locale;
import java.util.StringTokenizer;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapred.MapReduceBase;
import org.apache.hadoop.mapred.Mapper;
import org.apache.hadoop.mapred.OutputCollector;
import org.apache.hadoop.mapred.Reducer;
import org.apache.hadoop.mapred.Reporter;

/** Jobs in the older API, org.apache.hadoop.mapred. */
public final class Mapred {
  private Mapred() {}

  public enum Seen {
    LINES
  }

  /** Splits lines into words, in lower case if words.lower is set, and counts both. */
  public static class Words extends MapReduceBase
      implements Mapper<Object, Text, Text, IntWritable> {
    private final Text word = new Text();
    private final IntWritable one = new IntWritable(1);
    private boolean lower;

    @Override
    public void configure(JobConf conf) {
      lower = conf.getBoolean("words.lower", false);
    }

    @Override
    public void map(Object key, Text line, OutputCollector<Text, IntWritable> out, Reporter task)
        throws IOException {
      task.incrCounter(Seen.LINES, 1);
      String text = lower ? line.toString().toLowerCase(Locale.ROOT) : line.toString();
      for (StringTokenizer words = new StringTokenizer(text); words.hasMoreTokens(); ) {
        task.incrCounter("words", "seen", 1);
        word.set(words.nextToken());
        out.collect(word, one);
      }
    }
  }

  public static class Sum extends MapReduceBase
      implements Reducer<Text, IntWritable, Text, IntWritable> {
    @Override
    public void reduce(
        Text word, Iterator<IntWritable> counts, OutputCollector<Text, IntWritable> out,
        Reporter task) throws IOException {
      int sum = 0;
      while (counts.hasNext()) {
        sum += counts.next().get();
      }
      out.collect(word, new IntWritable(sum));
    }
  }

  /** Writes ("rows", their number) from close, through a collector that it kept. */
  public static class CountInClose extends MapReduceBase
      implements Mapper<Object, Object, Text, LongWritable> {
    private OutputCollector<Text, LongWritable> kept;
    private long rows;

    @Override
    public void map(
        Object key, Object value, OutputCollector<Text, LongWritable> out, Reporter task) {
      kept = out;
      rows++;
    }

    @Override
    public void close() throws IOException {
      kept.collect(new Text("rows"), new LongWritable(rows));
    }
  }
}
