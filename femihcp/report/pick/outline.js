// The model's outline in a camera's picture: its silhouette and its edges, where nothing hides them.

/** The depth buffer has so many cells along the picture's longer side. */
const DEPTH_CELLS = 600;

/** The least distance along the line of sight in each cell. `seen` holds [row, column, distance] for each point. */
function depthBuffer(seen, triangles, [rows, columns]) {
  const depth = new Float32Array(rows * columns).fill(Infinity);
  for (const [a, b, c] of triangles.map((corners) => corners.map((index) => seen[index]))) {
    const area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
    if (!area || Math.min(a[2], b[2], c[2]) <= 0) continue;
    const first = (axis) => Math.max(0, Math.ceil(Math.min(a[axis], b[axis], c[axis])));
    const last = (axis, count) => Math.min(count - 1, Math.max(a[axis], b[axis], c[axis]));
    const [left, right, bottom] = [first(1), last(1, columns), last(0, rows)];
    for (let row = first(0); row <= bottom; row++) {
      for (let column = left; column <= right; column++) {
        const second = ((row - a[0]) * (c[1] - a[1]) - (column - a[1]) * (c[0] - a[0])) / area;
        const third = ((b[0] - a[0]) * (column - a[1]) - (b[1] - a[1]) * (row - a[0])) / area;
        if (Math.min(second, third, 1 - second - third) < -1e-6) continue;
        const distance = 1 / ((1 - second - third) / a[2] + second / b[2] + third / c[2]);
        depth[row * columns + column] = Math.min(depth[row * columns + column], distance);
      }
    }
  }
  return depth;
}

/** Straight pieces, each as two places in the picture. */
function outlineOf(model, camera, shape) {
  const fine = DEPTH_CELLS / Math.max(...shape);
  const cells = shape.map((count) => Math.ceil(count * fine));
  const points = Array.from({ length: model.points.length / 3 }, (_, index) =>
    plus([...model.points.subarray(3 * index, 3 * index + 3)], model.origin),
  );
  const seen = points.map((point) => project(camera, point));
  const inCells = ([row, column, distance]) => [(row + 0.5) * fine - 0.5, (column + 0.5) * fine - 0.5, distance];
  const triangles = Array.from(model.solid, (_, index) => [...model.triangles.subarray(3 * index, 3 * index + 3)]);
  const facing = triangles.map(([a, b, c]) => {
    const normal = cross(minus(points[b], points[a]), minus(points[c], points[a]));
    return dot(normal, minus(camera.position, points[a])) > 0;
  });
  const depth = depthBuffer(
    seen.map(inCells),
    triangles.filter((_, index) => facing[index]),
    cells,
  );

  function isVisible(place) {
    const [row, column] = inCells(place).map(Math.round);
    if (row < 1 || column < 1 || row > cells[0] - 2 || column > cells[1] - 2) return false;
    const around = [-cells[1], -1, 0, 1, cells[1]].map((step) => depth[row * cells[1] + column + step]);
    return place[2] > 0 && place[2] < Math.max(...around) + 0.005 * model.size;
  }

  const lines = [];
  model.sharp.forEach((sharp, edge) => {
    const [one, other] = [0, 1].map((side) => facing[model.beside[2 * edge + side]]);
    if (one === other && !(sharp && one)) return;
    const ends = [0, 1].map((end) => seen[model.edges[2 * edge + end]]);
    if (isVisible(times(plus(...ends), 0.5))) lines.push(ends);
  });
  return lines;
}
