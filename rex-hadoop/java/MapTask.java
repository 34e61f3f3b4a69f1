package rex.hadoop;

import java.io.IOException;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.mapred.OutputCollector;
import org.apache.hadoop.mapreduce.MapContext;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.TaskCounter;
import org.apache.hadoop.mapreduce.lib.map.WrappedMapper;

/** Runs a mapper of either API. It extends WrappedMapper only to reach the inner Context class. */
final class MapTask extends WrappedMapper<Object, Object, Object, Object> {
  private final Task task;
  private final InputColumn keys;
  private final InputColumn values;
  private final Output output;
  private final Writable key;
  private final Writable value;
  private int row = -1;

  MapTask(Task task, InputColumn keys, InputColumn values, Output output) throws Throwable {
    this.task = task;
    this.keys = keys;
    this.values = values;
    this.output = output;
    key = keys.newCell(task);
    value = values.newCell(task);
  }

  @SuppressWarnings("unchecked")
  void run() throws Throwable {
    Object mapper = task.instantiate(task.job.code);
    if (task.job.usesMapred()) {
      runMapred((org.apache.hadoop.mapred.Mapper<Object, Object, Object, Object>) mapper);
    } else {
      ((Mapper<Object, Object, Object, Object>) mapper).run(new Pairs());
    }
    task.incrCounter(TaskCounter.MAP_INPUT_RECORDS, row + 1);
    task.incrCounter(TaskCounter.MAP_OUTPUT_RECORDS, output.rows());
  }

  private void runMapred(org.apache.hadoop.mapred.Mapper<Object, Object, Object, Object> mapper)
      throws IOException {
    OutputCollector<Object, Object> collector = this::emit;
    try (mapper) {
      while (advance()) {
        mapper.map(key, value, collector, task);
      }
    }
  }

  private boolean advance() {
    if (row + 1 == keys.rows) {
      return false;
    }
    keys.load(++row, key);
    values.load(row, value);
    task.setProgress(row + 1, keys.rows);
    return true;
  }

  private void emit(Object outputKey, Object outputValue) throws IOException {
    output.write(Math.max(row, 0), outputKey, outputValue);
  }

  private final class Pairs extends WrappedMapper<Object, Object, Object, Object>.Context {
    Pairs() {
      super(TaskContext.<MapContext<Object, Object, Object, Object>>of(task, MapContext.class));
    }

    @Override
    public boolean nextKeyValue() {
      return advance();
    }

    @Override
    public Object getCurrentKey() {
      return key;
    }

    @Override
    public Object getCurrentValue() {
      return value;
    }

    @Override
    public void write(Object outputKey, Object outputValue) throws IOException {
      emit(outputKey, outputValue);
    }
  }
}
