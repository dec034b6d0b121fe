// Small vectors and matrices, as arrays and arrays of rows.

const plus = (one, other) => one.map((part, index) => part + other[index]);
const minus = (one, other) => one.map((part, index) => part - other[index]);
const times = (vector, factor) => vector.map((part) => part * factor);
const dot = (one, other) => one.reduce((sum, part, index) => sum + part * other[index], 0);
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const normalised = (vector) => times(vector, 1 / (Math.hypot(...vector) || 1));
const meanOf = (vectors) => times(vectors.reduce(plus), 1 / vectors.length);
const centred = (vectors) => vectors.map((vector) => minus(vector, meanOf(vectors)));
const transposed = (matrix) => matrix[0].map((_, column) => matrix.map((row) => row[column]));
const applied = (matrix, vector) => matrix.map((row) => dot(row, vector));
const product = (left, right) => left.map((row) => applied(transposed(right), row));
const gram = (rows) => rows.map((row) => applied(rows, row));

/** Of a small matrix: the singular values, falling, and the right singular vectors as rows. By one-sided Jacobi. */
function singular(matrix) {
  const columns = transposed(matrix);
  const vectors = columns.map((_, row) => columns.map((_, column) => +(row === column)));
  for (let sweep = 0; sweep < 12; sweep++) {
    for (let p = 0; p < columns.length; p++) {
      for (let q = p + 1; q < columns.length; q++) {
        const [[pp, pq], [, qq]] = gram([columns[p], columns[q]]);
        const angle = Math.atan2(2 * pq, pp - qq) / 2;
        const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
        for (const rows of [columns, vectors]) {
          const turned = plus(times(rows[p], cos), times(rows[q], sin));
          rows[q] = minus(times(rows[q], cos), times(rows[p], sin));
          rows[p] = turned;
        }
      }
    }
  }
  // Each turn leaves the longer column first, so they end in order.
  return { values: columns.map((column) => Math.hypot(...column)), vectors };
}

/** x in A x = b, for a positive definite A. */
function solved(matrix, right) {
  const rows = matrix.map((row, index) => [...row, right[index]]);
  rows.forEach((_, pivot) => {
    rows[pivot] = times(rows[pivot], 1 / rows[pivot][pivot]);
    rows.forEach((row, index) => {
      if (index !== pivot) rows[index] = minus(row, times(rows[pivot], row[pivot]));
    });
  });
  return rows.map((row) => row.at(-1));
}

/** The matrix that turns about a vector by its length (Rodrigues). */
function rotation(vector) {
  const [angle, axis] = [Math.hypot(...vector), normalised(vector)];
  const turned = (unit) => {
    const inPlane = plus(times(unit, Math.cos(angle)), times(cross(axis, unit), Math.sin(angle)));
    return plus(inPlane, times(axis, dot(axis, unit) * (1 - Math.cos(angle))));
  };
  return transposed(
    [
      [1, 0, 0],
      [0, 1, 0],
      [0, 0, 1],
    ].map(turned),
  );
}

/** The `count` values, of order one and starting from zero, that minimise Σ residual², by Levenberg and Marquardt. */
function leastSquares(residuals, count) {
  const STEP = 1e-7;
  let values = Array(count).fill(0);
  let found = residuals(values);
  let damping = 1e-3;
  for (let iteration = 0; iteration < 200; iteration++) {
    const slopes = values.map((value, index) =>
      times(minus(residuals(values.with(index, value + STEP)), found), 1 / STEP),
    );
    const [hessian, gradient, cost] = [gram(slopes), applied(slopes, found), dot(found, found)];
    for (; damping < 1e12; damping *= 4) {
      const damped = hessian.map((row, index) => row.with(index, row[index] * (1 + damping) + 1e-12));
      const trial = minus(values, solved(damped, gradient));
      const left = residuals(trial);
      if (dot(left, left) < cost) {
        [values, found] = [trial, left];
        break;
      }
    }
    damping /= 8;
    if (!(cost - dot(found, found) > 1e-9 * cost)) break;
  }
  return values;
}
