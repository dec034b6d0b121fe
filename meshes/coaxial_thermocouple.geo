// Half the section of a coaxial thermocouple, with r as x and depth as y. Lengths are in any one unit.
// A core wire, its insulation and a tube are set flush in a host, and all four have the same length.
SetFactory("OpenCASCADE");
DefineConstant[ core_radius = 0.25, insulation_thickness = 0.01, tube_radius = 0.8, host_radius = 3, length = 3 ];
DefineConstant[ refinement = 1 ];

radii() = {0, core_radius, core_radius + insulation_thickness, tube_radius, host_radius};
For ring In {1 : 4}
  Rectangle(ring) = {radii(ring - 1), 0, 0, radii(ring) - radii(ring - 1), length};
EndFor
BooleanFragments{ Surface{1 : 4}; Delete; }{}

Physical Surface("core") = {1};
Physical Surface("insulation") = {2};
Physical Surface("tube") = {3};
Physical Surface("host") = {4};
near = Min(insulation_thickness, host_radius - tube_radius) / 10;
Physical Curve("front") = Curve In BoundingBox{-near, -near, -near, host_radius + near, near, near};
Physical Curve("back") = Curve In BoundingBox{-near, length - near, -near, host_radius + near, length + near, near};
Physical Curve("sides") = Curve In BoundingBox{host_radius - near, -near, -near, host_radius + near, length + near, near};

// Cells are small where the insulation meets the face. Further down it carries heat only across itself.
Field[1] = Distance;
Field[1].PointsList = {Point In BoundingBox{radii(1) - near, -near, -near, radii(2) + near, near, near}};
Field[2] = MathEval;
Field[2].F = Sprintf("(%.9f + 0.3 * F1) / %.9f", 0.2 * insulation_thickness, refinement);
Background Field = 2;
thin_parts = 2;
