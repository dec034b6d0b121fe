// Half the section of a null-point calorimeter, with r as x and depth as y. Lengths are in any one unit.
// A hole is drilled from the back, to nose_thickness under the face. The null point is the middle of its bottom.
SetFactory("OpenCASCADE");
DefineConstant[ radius = 2.4, length = 10, cavity_radius = 0.33, nose_thickness = 0.3, refinement = 1 ];

Rectangle(1) = {0, 0, 0, radius, length};
Rectangle(2) = {0, nose_thickness, 0, cavity_radius, length - nose_thickness};
body() = BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; };

Physical Surface("body") = body();
near = Min(Min(nose_thickness, cavity_radius), radius - cavity_radius) / 10;
Physical Curve("front") = Curve In BoundingBox{-near, -near, -near, radius + near, near, near};
Physical Curve("back") = Curve In BoundingBox{-near, length - near, -near, radius + near, length + near, near};
Physical Curve("sides") = Curve In BoundingBox{radius - near, -near, -near, radius + near, length + near, near};

// Cells are small in the nose, and smaller at the rim of the hole's bottom, where the gradient is singular.
Field[1] = Distance;
Field[1].PointsList = {Point In BoundingBox{-near, nose_thickness - near, -near, cavity_radius + near, nose_thickness + near, near}};
Field[2] = MathEval;
Field[2].F = Sprintf("(%.9f + 0.3 * F1) / %.9f", 0.2 * near, refinement);
Background Field = 2;
thin_parts = 2;
