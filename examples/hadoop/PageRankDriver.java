package jobs;

import java.io.IOException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.conf.Configured;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.mapreduce.Job;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.lib.input.FileInputFormat;
import org.apache.hadoop.mapreduce.lib.input.SequenceFileInputFormat;
import org.apache.hadoop.mapreduce.lib.output.FileOutputFormat;
import org.apache.hadoop.mapreduce.lib.output.SequenceFileOutputFormat;
import org.apache.hadoop.mapreduce.lib.output.TextOutputFormat;
import org.apache.hadoop.util.Tool;
import org.apache.hadoop.util.ToolRunner;

/**
 * Runs PageRank on Hadoop's local runner, and leaves lines of page and rank in OUTPUT_DIR. In REX,
 * pagerank.rql takes its place.
 */
public final class PageRankDriver extends Configured implements Tool {
  public static void main(String[] arguments) throws Exception {
    System.exit(ToolRunner.run(new PageRankDriver(), arguments));
  }

  @Override
  public int run(String[] arguments) throws Exception {
    if (arguments.length != 4) {
      System.err.println("usage: PageRankDriver INPUT_EDGES_TSV OUTPUT_DIR ITERATIONS THREADS");
      return 2;
    }
    int iterations = Integer.parseInt(arguments[2]);
    int threads = Integer.parseInt(arguments[3]);
    Configuration conf = getConf();
    conf.set("fs.defaultFS", "file:///");
    conf.setClass("fs.file.impl", LocalFiles.class, FileSystem.class);
    conf.set("mapreduce.framework.name", "local");
    conf.setInt("mapreduce.local.map.tasks.maximum", threads);
    conf.setInt("mapreduce.local.reduce.tasks.maximum", threads);
    conf.setInt("mapreduce.job.reduces", threads);
    // By default the client sleeps for five seconds between looks at a job.
    conf.setInt("mapreduce.client.completion.pollinterval", 10);
    FileSystem files = FileSystem.getLocal(conf);
    Path edges = files.makeQualified(new Path(arguments[0]));
    Path output = files.makeQualified(new Path(arguments[1]));
    Path work = output.suffix(".work-" + ProcessHandle.current().pid());
    conf.set("hadoop.tmp.dir", work.toUri().getPath());
    conf.set("mapreduce.jobtracker.staging.root.dir", work.toUri().getPath() + "/staging");
    try {
      Path pages = new Path(work, "0");
      Job build = job(PageRank.Link.class, edges, pages);
      build.setCombinerClass(PageRank.Build.class);
      build.setReducerClass(PageRank.Build.class);
      // At least one split for each thread. Later jobs read one file from each reducer.
      long size = files.getContentSummary(edges).getLength();
      FileInputFormat.setMaxInputSplitSize(build, size / threads + 1);
      finish(build);
      for (int iteration = 1; iteration <= iterations; iteration++) {
        Path next = new Path(work, Integer.toString(iteration));
        Job step = job(PageRank.Spread.class, pages, next);
        step.setInputFormatClass(SequenceFileInputFormat.class);
        step.setCombinerClass(PageRank.Combine.class);
        step.setReducerClass(PageRank.Sum.class);
        finish(step);
        files.delete(pages, true);
        pages = next;
      }
      Job ranks = job(PageRank.Ranks.class, pages, output);
      ranks.setInputFormatClass(SequenceFileInputFormat.class);
      ranks.setOutputFormatClass(TextOutputFormat.class);
      ranks.setOutputValueClass(DoubleWritable.class);
      ranks.setNumReduceTasks(0);
      finish(ranks);
      return 0;
    } finally {
      files.delete(work, true);
    }
  }

  private Job job(Class<? extends Mapper<?, ?, ?, ?>> mapper, Path input, Path output)
      throws IOException {
    Job job = Job.getInstance(getConf(), mapper.getSimpleName());
    job.setMapperClass(mapper);
    job.setOutputKeyClass(LongWritable.class);
    job.setOutputValueClass(PageRank.Node.class);
    job.setOutputFormatClass(SequenceFileOutputFormat.class);
    FileInputFormat.addInputPath(job, input);
    FileOutputFormat.setOutputPath(job, output);
    return job;
  }

  private static void finish(Job job) throws Exception {
    if (!job.waitForCompletion(false)) {
      throw new IOException("the job " + job.getJobName() + " failed");
    }
  }
}
